// The grid of shards, coloured and lettered by owner.

import { h } from "../lib/dom.js";
import { plural } from "../lib/format.js";
import { lookOf, ownersOf } from "./owners.js";

/** How long a shard that has moved keeps its mark. */
const MARK_MS = 10_000;
/** With more shards, cells are too small for their numbers. */
const MOST_NUMBERED = 200;

export function shardGrid() {
  const element = h("div", { class: "shards", role: "img", "aria-label": "No shards yet" });
  /** @type {{cell: HTMLElement, letter: HTMLElement, holder?: string, mark?: number}[]} */
  let shards = [];

  /** @param {Roster} roster @param {number | undefined} chosen */
  function draw(roster, chosen) {
    if (shards.length !== roster.shardCount) {
      shards = Array.from({ length: roster.shardCount }, (_, shard) => {
        const letter = h("b");
        return { letter, cell: h("div", {}, h("small", {}, String(shard)), letter) };
      });
      element.replaceChildren(...shards.map(({ cell }) => cell));
      element.classList.toggle("dense", shards.length > MOST_NUMBERED);
    }
    ownersOf(roster).forEach((owner, index) => {
      const shard = shards[index];
      const { cell } = shard;
      if (owner && shard.holder && shard.holder !== owner.address) {
        cell.dataset.moved = "";
        clearTimeout(shard.mark);
        shard.mark = setTimeout(() => delete cell.dataset.moved, MARK_MS);
      }
      shard.holder = owner?.address ?? shard.holder;
      const { letter, tint } = owner ? lookOf(owner.address) : { letter: "–", tint: "" };
      const stalled = !owner || owner.status === "unreachable";
      cell.className = `shard ${tint}${stalled ? " stalled" : ""}${index === chosen ? " chosen" : ""}`;
      cell.title = `Shard ${index}: ${owner ? `${owner.address} (${owner.status})` : "waiting for an owner"}`;
      shard.letter.textContent = letter;
    });
    const shares = roster.members.map(({ address, shards }) => `${shards.length} on ${address}`);
    element.ariaLabel = `${plural(roster.shardCount, "shard")}: ${shares.join(", ")}`;
  }
  return { element, draw };
}
