// The wind rose: how often the wind blew from each direction, and how hard.

import { card, h, svg } from "../lib/dom.js";
import { number, plural } from "../lib/format.js";
import { pointOf, POINTS } from "../lib/measures.js";
import { unitOf } from "../lib/units.js";

/** The least speed of each class, in m/s: Beaufort forces 1, 3, 4, 5 and 6. Below the first it is calm. */
const CLASSES = [0.5, 3.4, 5.5, 8, 10.8];
const [HUB, RIM] = [12, 100];
const HALF_PETAL = 9.5;

/** Pairs the two series by bucket. A calm needs no direction. @param {Bucket[]} speeds @param {Bucket[]} directions */
function tally(speeds, directions) {
  const directionAt = new Map(directions.map(({ start, mean }) => [start, mean]));
  const petals = POINTS.map(() => CLASSES.map(() => 0));
  let [calm, total] = [0, 0];
  for (const { start, mean } of speeds) {
    const direction = directionAt.get(start);
    if (mean === null) continue;
    if (mean < CLASSES[0]) calm++;
    else if (typeof direction === "number") {
      petals[pointOf(direction)][CLASSES.findLastIndex((least) => mean >= least)]++;
    } else continue;
    total++;
  }
  return { petals, calm, total };
}

/** @param {number} degrees @param {number} radius */
function at(degrees, radius) {
  const angle = (degrees * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)].map((value) => value.toFixed(2));
}

/** @param {number} degrees @param {number} inner @param {number} outer */
function wedge(degrees, inner, outer) {
  const [left, right] = [degrees - HALF_PETAL, degrees + HALF_PETAL];
  return `M${at(left, inner)}L${at(left, outer)}A${outer},${outer} 0 0 1 ${at(right, outer)}L${
    at(right, inner)
  }A${inner},${inner} 0 0 0 ${at(left, inner)}`;
}

/** @param {number[]} counts */
const sum = (counts) => counts.reduce((total, count) => total + count, 0);

/** Nothing if no bucket has both. @param {Bucket[]} speeds @param {Bucket[]} directions @param {string} stepWords */
export function windRose(speeds, directions, stepWords) {
  const { petals, calm, total } = tally(speeds, directions);
  if (!total || !directions.length) return undefined;
  /** @param {number[]} counts */
  const percent = (counts) => (100 * sum(counts)) / total;
  const shares = petals.map(percent);
  const most = Math.max(...shares);
  const ring = [1, 2, 5, 10].find((step) => most <= 4 * step) ?? 25;
  const rings = Array.from({ length: Math.ceil(most / ring) || 1 }, (_, index) => ring * (index + 1));
  /** @param {number} share */
  const radius = (share) => HUB + ((RIM - HUB) * share) / (ring * rings.length);
  /** @param {string} text @param {number} degrees @param {number} distance @param {string} kind */
  function label(text, degrees, distance, kind) {
    const [x, y] = at(degrees, distance);
    return svg("text", { x, y, class: kind }, text);
  }
  /** @param {number[]} counts @param {number} point */
  function petal(counts, point) {
    const reach = (/** @type {number} */ classes) => radius(percent(counts.slice(0, classes)));
    const parts = counts.map(
      (count, index) =>
        count > 0 && svg("path", { class: `speed-${index}`, d: wedge(point * 22.5, reach(index), reach(index + 1)) }),
    );
    return (
      shares[point] > 0 && svg("g", {}, svg("title", {}, `${POINTS[point]}: ${number(shares[point], 1)}%`), ...parts)
    );
  }

  const verdict = most ? `most often from ${POINTS[shares.indexOf(most)]} (${number(most)}%)` : "always calm";
  const emptiest = [2, 6, 10, 14].reduce((best, point) => (shares[point] < shares[best] ? point : best));
  const picture = svg(
    "svg",
    { viewBox: "-120 -120 240 240", role: "img", "aria-label": `Wind rose: ${verdict}` },
    ...[0, ...rings].map((share) => svg("circle", { r: radius(share) })),
    ...Array.from(
      { length: 8 },
      (_, spoke) => svg("path", { class: "spoke", d: `M${at(spoke * 45, HUB)}L${at(spoke * 45, RIM)}` }),
    ),
    ...petals.map(petal),
    ...rings.map((share) => label(`${share}%`, emptiest * 22.5, radius(share), "share")),
    ...[0, 90, 180, 270].map((degrees) => label(POINTS[pointOf(degrees)], degrees, RIM + 11, "point")),
  );
  const unit = unitOf("windspeed");
  const classes = CLASSES.map((least, index) => {
    const next = CLASSES[index + 1];
    return h(
      "li",
      {},
      h("i", { class: `speed-${index}` }),
      next ? `${unit.figure(least)} to ${unit.text(next)}` : `${unit.text(least)} and over`,
    );
  });
  const key = h(
    "ul",
    {},
    ...classes.reverse(),
    h("li", { class: "muted" }, h("i"), `calm ${number(percent([calm]))}% of the time`),
  );
  const source = `Built from ${
    plural(total, "interval")
  } of ${stepWords}, each with its mean speed and mean direction.`;
  const rose = card(
    "Wind rose",
    h("span", { class: "muted" }, verdict),
    h("div", {}, picture, key),
    h("p", { class: "muted" }, source),
  );
  rose.classList.add("rose");
  return rose;
}
