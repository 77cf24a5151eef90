// Tells the user how the page stands with its node: connected, lost, or in need of a token.

import { connection, forgetToken, get, hasToken, useToken } from "./lib/api.js";
import { byId, fill, h } from "./lib/dom.js";
import { clock } from "./lib/format.js";
import { repeat } from "./lib/repeat.js";

const HEARTBEAT_MS = 2000;
const HEARTBEAT_TIMEOUT_MS = 8000;
const LABELS = {
  connecting: ["Connecting", ""],
  online: ["Connected", "good"],
  lost: ["Node lost", "bad"],
  locked: ["Token needed", "warn"],
};

const form = byId("unlock", HTMLFormElement);
const field = byId("token", HTMLInputElement);
const forget = byId("forget", HTMLButtonElement);
const lost = byId("lost", HTMLElement);

/** @type {Member[]} */
let others = [];
let lostAt = 0;

function showLost() {
  // Members' addresses come from the store, so only web addresses become links.
  const links = others
    .filter(({ http }) => /^https?:\/\//.test(http))
    .map(({ http }) => h("a", { href: `${http}/${location.hash}` }, http.replace(/^\w+:\/\//, "")));
  fill(
    lost,
    h(
      "p",
      {},
      h("b", {}, `Lost the node at ${location.host}. `),
      `What you see is out of date. Retrying since ${clock(lostAt)}…`,
    ),
    links.length > 0 && h("p", { class: "row" }, "Any other member shows the same:", ...links),
  );
}

function show() {
  const { state } = connection;
  const [label, tone] = LABELS[state];
  Object.assign(byId("connection", HTMLElement), { textContent: label, className: `state ${tone}` });
  document.body.dataset.connection = state;
  lost.hidden = state !== "lost";
  form.hidden = state !== "locked";
  byId("view", HTMLElement).hidden = state === "locked";
  forget.hidden = state === "locked" || !hasToken();
  if (state === "lost") {
    lostAt = Date.now();
    showLost();
  }
  if (state === "locked") {
    byId("refusal", HTMLElement).textContent = hasToken() ? "The node refused that token. Check it and try again." : "";
    field.focus();
  }
}

export function watchConnection() {
  connection.addEventListener("change", show);
  addEventListener("hashchange", showLost);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    useToken(field.value.trim(), byId("remember", HTMLInputElement).checked);
    field.value = "";
  });
  forget.addEventListener("click", () => {
    forgetToken();
    location.reload();
  });
  const forever = new AbortController().signal;
  repeat(forever, HEARTBEAT_MS, async () => {
    /** @type {Roster} */
    const roster = await get("v1/cluster", {}, AbortSignal.timeout(HEARTBEAT_TIMEOUT_MS));
    others = roster.members.filter((member) => member.address !== roster.node && member.status === "up");
  });
}
