// Gives each member's address a letter and a colour, which it keeps while others come and go.

import { ifStorageAllowed } from "../lib/api.js";
import { h } from "../lib/dom.js";

const KEY = "killrweather.owners";
const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ";
const COLOURS = 8;

/** @type {string[]} Addresses, by slot. */
const slots = ifStorageAllowed(() => JSON.parse(sessionStorage.getItem(KEY) ?? "[]")) ?? [];

/** A newcomer takes a departed member's slot only once the colours have run out. @param {Member[]} members */
export function assignLooks(members) {
  const present = members.map(({ address }) => address);
  for (const address of present) {
    if (slots.includes(address)) continue;
    const vacant = slots.length < COLOURS ? -1 : slots.findIndex((holder) => !present.includes(holder));
    slots[vacant < 0 ? slots.length : vacant] = address;
  }
  ifStorageAllowed(() => sessionStorage.setItem(KEY, JSON.stringify(slots)));
}

/** @param {string} address */
export function lookOf(address) {
  const slot = slots.indexOf(address);
  return slot < 0
    ? { letter: "?", tint: "" }
    : { letter: LETTERS[slot] ?? String(slot + 1), tint: `owner-${slot % COLOURS}` };
}

/** @param {string} address */
export function badge(address) {
  const { letter, tint } = lookOf(address);
  return h("span", { class: `badge ${tint}` }, letter);
}

/** By shard, its owner. @param {Roster} roster */
export function ownersOf({ shardCount, members }) {
  /** @type {(Member | undefined)[]} */
  const owners = Array.from({ length: shardCount });
  for (const member of members) for (const shard of member.shards) owners[shard] = member;
  return owners;
}
