// The two ways to colour the map, by a value and by owning node. Each has its legend and its panel.

import { badge, lookOf, ownersOf } from "../cluster/owners.js";
import { colour } from "../lib/chart.js";
import { h, svg } from "../lib/dom.js";
import { moment, number, plural } from "../lib/format.js";
import { measureOf, pointOf, POINTS } from "../lib/measures.js";
import { link } from "../lib/route.js";
import { unitOf } from "../lib/units.js";
import { colourScale } from "./scale.js";

/** @typedef {import("../lib/dom.js").Child} Child */

const EXTREMES = 5;

/** @param {string} text */
const hollowKey = (text) => h("span", { class: "hollow" }, text);

/** @param {string} type */
export function titleOf(type) {
  const { label, isTotal } = measureOf(type);
  return isTotal ? `${label} in 24 hours` : label;
}

/**
 * @param {string} type @param {Spot[]} inView
 * @param {{low: number, high: number}} [before] The scale so far, if the new one should only grow.
 */
export function byValue(type, inView, before) {
  const { isTotal, isField, kind, tint } = measureOf(type);
  const unit = unitOf(type);
  const ranked = inView.flatMap((spot) => (spot.value === undefined ? [] : { spot, value: spot.value }));
  ranked.sort((a, b) => a.value - b.value);
  const values = ranked.map(({ value }) => value);
  const scale = colourScale(type, values.length ? values : [0], before);

  /** @type {Look} */
  const look = {
    shade: ({ value }) => (value === undefined ? undefined : scale.shade(value)),
    label: ({ value = 0 }) => unit.figure(value),
    wash: isField ? scale.shade : undefined,
    isWind: tint === "air",
    describe: ({ value, wind, time = 0 }) => [
      value === undefined ? "No recent value" : `${titleOf(type)} ${unit.text(value)}`,
      ...(wind
        ? [
          `${type === "windspeed" ? "From" : `Wind ${unitOf("windspeed").text(wind.speed)} from`} ${
            POINTS[pointOf(wind.from)]
          }`,
        ]
        : []),
      `Read on ${moment(time)}`,
    ],
  };

  /** @param {string} title @param {typeof ranked} entries */
  function ranking(title, entries) {
    const rows = entries.map(({ spot: { id, name }, value }) => {
      const swatch = svg("svg", { viewBox: "-5 -5 10 10" }, svg("circle", { r: 4.5, fill: scale.shade(value).fill }));
      const anchor = h("a", { href: link(`/stations/${id}`), title: name }, h("bdi", {}, name));
      return h("li", {}, swatch, anchor, h("b", {}, unit.text(value)));
    });
    return rows.length > 0 && h("div", {}, h("h3", {}, title), h("ol", { "aria-label": title }, ...rows));
  }
  // Directions have no highest or lowest, and the least rain is nearly always none.
  const highest = kind === "direction" ? [] : ranked.slice(-(isTotal ? 2 * EXTREMES : EXTREMES)).reverse();
  const lowest = kind === "direction" || isTotal ? [] : ranked.slice(0, EXTREMES);
  const median = (values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2;
  const without = inView.length - ranked.length;
  return {
    look,
    scale: values.length ? scale : undefined,
    /** @type {Child[]} */
    legend: [
      h("b", {}, unit.symbol ? `${titleOf(type)}, ${unit.symbol}` : titleOf(type)),
      values.length > 0 && scale.legend(),
      without > 0 && hollowKey("no recent value"),
    ],
    /** @type {Child[]} */
    panel: [
      highest.length > 0 && h("p", { class: "muted median" }, h("b", {}, unit.text(median)), " median"),
      ranking("Highest", highest),
      ranking("Lowest", lowest),
      without > 0 && h("p", { class: "muted" }, `${number(without)} with no recent value`),
    ],
  };
}

/** @param {Roster | undefined} roster @param {Spot[]} inView */
export function byOwner(roster, inView) {
  const owners = (roster ? ownersOf(roster) : []).map((owner) => (owner?.status === "unreachable" ? undefined : owner));
  const members = roster?.members ?? [];
  const shades = new Map(
    members.map((member) => [member, { rgb: [], fill: colour(lookOf(member.address).tint)(), ink: "#101826" }]),
  );
  const byShard = owners.map((owner) => owner && shades.get(owner));
  /** @type {Look} */
  const look = {
    shade: ({ shard }) => byShard[shard],
    label: ({ shard }) => lookOf(owners[shard]?.address ?? "").letter,
    describe: (
      { shard },
    ) => [`Shard ${shard}, ${owners[shard] ? `on ${owners[shard].address}` : "waiting for an owner"}`],
  };
  /** @param {Member | undefined} member */
  const count = (member) => inView.filter(({ shard }) => owners[shard] === member).length;
  const rows = members.map((member) =>
    h(
      "li",
      {},
      badge(member.address),
      h("span", {}, member.address),
      h("b", {}, member.status === "unreachable" ? "unreachable" : number(count(member))),
    )
  );
  const waiting = count(undefined);
  const lesson =
    "A station's id picks its shard, so neighbours seldom share a node. Stop a node and watch its stations change hands.";
  return {
    look,
    scale: undefined,
    /** @type {Child[]} */
    legend: [
      h("div", { class: "row" }, h("b", {}, "Owning node"), ...members.map(({ address }) => badge(address))),
      waiting > 0 && hollowKey("waiting for an owner"),
    ],
    /** @type {Child[]} */
    panel: [
      h("ol", { "aria-label": "Stations by node" }, ...rows),
      waiting > 0 && h("p", {}, `${plural(waiting, "station")} waiting for an owner`),
      h("p", { class: "muted" }, lesson),
    ],
  };
}
