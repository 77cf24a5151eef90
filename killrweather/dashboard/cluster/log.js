// The cluster's changes in words, newest first. It lasts as long as the page.

import { h } from "../lib/dom.js";
import { clock, plural } from "../lib/format.js";
import { badge, ownersOf } from "./owners.js";

const MOST_ENTRIES = 100;
/** @type {Record<string, string | undefined>} */
const PHRASES = {
  joined: "joined",
  leaving: "is handing its shards over",
  left: "left",
  unreachable: "is unreachable",
  reachable: "is reachable again",
  aside: "is cut off, and stands aside",
  down: "is down",
  coordinator: "is now the coordinator",
  gone: "is gone",
};

/** @typedef {{address: string} | {from: string | null, to: string, shards: number[]}} Change */

export const log = h("ol", { class: "log", tabindex: 0, "aria-label": "Changes, newest first", "aria-live": "polite" });

/** @param {import("../lib/dom.js").Child[]} words */
function write(...words) {
  log.prepend(h("li", {}, h("time", {}, clock(Date.now())), h("span", {}, ...words)));
  log.children[MOST_ENTRIES]?.remove();
}

/** @param {string} address */
const member = (address) => h("span", { class: "name", title: address }, badge(address), " ", address);

/** @param {string} name @param {Change} change @param {string} [note] */
export function logChange(name, change, note) {
  const aside = note && h("span", { class: "muted" }, ` ${note}`);
  if ("address" in change) return write(member(change.address), ` ${PHRASES[name] ?? name}`, aside);
  const shards = plural(change.shards.length, "shard");
  if (change.from) write(`${shards} moved from `, badge(change.from), " to ", member(change.to), aside);
  else write(`${shards} placed on `, member(change.to), aside);
}

/** Tells what changed while the page was not following. @param {Roster | undefined} before @param {Roster} after */
export function logSince(before, after) {
  if (!before) return write(`Watching ${plural(after.members.length, "member")} through `, member(after.node));
  const note = "(while you were away)";
  /** @type {(some: Roster, others: Roster) => Member[]} */
  const onlyIn = (some, others) =>
    some.members.filter((one) => !others.members.some((other) => other.incarnation === one.incarnation));
  for (const gone of onlyIn(before, after)) logChange("gone", gone, note);
  for (const joined of onlyIn(after, before)) logChange("joined", joined, note);
  const owners = ownersOf(before);
  for (const { address: to, shards } of after.members) {
    for (const from of new Set(shards.map((shard) => owners[shard]?.address))) {
      const moved = shards.filter((shard) => owners[shard]?.address === from);
      if (from !== to) logChange("moved", { from: from ?? null, to, shards: moved }, note);
    }
  }
}
