// What an empty cluster shows: the commands that feed it.

import { get, hasToken } from "./api.js";
import { card, fill, h } from "./dom.js";
import { SECOND } from "./format.js";
import { repeat } from "./repeat.js";

const COPIED_MS = 1500;

/** @param {string} purpose @param {string} text */
function command(purpose, text) {
  const code = h("code", {}, text);
  const copy = h("button", { type: "button", "aria-label": `Copy the command: ${purpose}` }, "Copy");
  copy.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(text);
      copy.textContent = "Copied";
      setTimeout(() => (copy.textContent = "Copy"), COPIED_MS);
    } catch {
      // Plain HTTP beyond localhost has no clipboard.
      getSelection()?.selectAllChildren(code);
    }
  });
  return h("div", { class: "command" }, h("p", {}, purpose), h("div", {}, code, copy));
}

export function welcome() {
  const base = new URL(".", location.href).href.replace(/\/$/, "");
  /** Brackets around an IPv6 address mean something to a shell. @param {string} url */
  const word = (url) => (/^[\w:/.-]+$/.test(url) ? url : `'${url.replaceAll("'", "%27")}'`);
  const header = hasToken() ? ' -H "Authorization: Bearer $KILLRWEATHER_TOKEN"' : "";
  const reading = `{"eventTime": '$(date +%s)', "dataType": "temperature", "value": 10.3}`;
  return card(
    "No stations yet",
    h("span", { class: "muted" }, "A station appears with its first reading."),
    hasToken() && h("p", {}, "First set ", h("code", {}, "KILLRWEATHER_TOKEN"), " to a token that may write."),
    command("Simulate 50 stations, with a week of history", `killrweather-fog ${word(base)} --backfill 7d`),
    command("Send one reading", `curl ${word(`${base}/weather/62`)}${header} -d '${reading}'`),
    command("Import a file of your own", `killrweather import readings.csv --url ${word(base)}`),
  );
}

/** Shows the commands that feed the cluster, until it has a station. @param {AbortSignal} signal */
export function welcomeWhileEmpty(signal) {
  const element = h("div", { hidden: true });
  const fed = new AbortController();
  repeat(AbortSignal.any([signal, fed.signal]), 2 * SECOND, async () => {
    const { stations } = await get("v1/stations", { limit: 1 }, signal);
    if (stations.length) fed.abort();
    else if (element.hidden) fill(element, welcome());
    element.hidden = stations.length > 0;
  });
  return element;
}
