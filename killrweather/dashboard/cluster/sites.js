// The links to other sites. A cluster that runs none shows nothing.

import { get, now } from "../lib/api.js";
import { card, h, patch } from "../lib/dom.js";
import { ago, number, SECOND } from "../lib/format.js";
import { repeat } from "../lib/repeat.js";

const REFRESH = 3 * SECOND;
const DIRECTIONS = { push: "Pushes to", pull: "Pulls from", both: "Pushes to and pulls from" };
const STATES = {
  following: ["Following", "good"],
  copying: ["Copying", "warn"],
  connecting: ["Connecting", "warn"],
  conflict: ["Conflict", "warn"],
  failing: ["Failing", "bad"],
};

/** @param {SiteLink} link */
function linkRow({ url, sync, state, caughtUp, lagSeconds, lastError, lastErrorAt, conflicts }) {
  const [label, tone] = STATES[state] ?? [state, ""];
  const lag = caughtUp ? "Caught up" : `${number(lagSeconds, lagSeconds < 10 ? 1 : 0)} s behind`;
  const notes = Object.entries(conflicts).map(([what, why]) => `Not copied: ${what}, since ${why}`);
  if (lastError && lastErrorAt && state !== "conflict") {
    notes.push(`Last error, ${ago(now() - Date.parse(lastErrorAt))}: ${lastError}`);
  }
  return h(
    "li",
    {},
    h("span", {}, `${DIRECTIONS[sync]} `, h("b", {}, url)),
    h("span", { class: `state ${tone}` }, label),
    ...[lag, ...notes].map((note) => h("small", { class: "muted" }, note)),
  );
}

/** @param {AbortSignal} signal */
export function sitesCard(signal) {
  const [name, list] = [h("span", { class: "muted" }), h("ul", { class: "links" })];
  const element = h("div", { hidden: true }, card("Other sites", name, list));
  repeat(signal, REFRESH, async () => {
    const { site, links } = await get("v1/sites", {}, signal);
    element.hidden = links.length === 0;
    name.textContent = `This site is ${site}`;
    patch(list, ...links.map(linkRow));
  });
  return element;
}
