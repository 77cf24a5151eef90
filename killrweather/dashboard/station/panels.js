// One chart of a station's history: a mean in its low-to-high band, bars of totals, or dots of direction.

import { colour, Plot, timeChart } from "../lib/chart.js";
import { card, h } from "../lib/dom.js";
import { reasonOf } from "../lib/flags.js";
import { date, DAY, LONGEST_PLAIN, MINUTE, number } from "../lib/format.js";
import { inOrder, measureOf, pointOf, POINTS, sourcesOf } from "../lib/measures.js";
import { unitOf } from "../lib/units.js";
import { withFlags, withGaps } from "./buckets.js";

/**
 * @typedef {object} Kind
 * @property {(tint: string) => Pick<Parameters<typeof timeChart>[0], "series" | "bands" | "range" | "axis">} look
 * @property {("min" | "max" | "mean" | "sum")[]} fields One for each series.
 * @property {(bucket: Bucket, unit: Unit) => string} one
 * @property {(buckets: Bucket[], unit: Unit) => string} all
 * @typedef {ReturnType<typeof unitOf>} Unit
 */

/** A value between two gaps has no line, so it gets a dot. @param {uPlot} plot @param {number} series */
function loners(plot, series) {
  const values = [...plot.data[series]];
  /** @param {number} index */
  const has = (index) => typeof values[index] === "number";
  return values.flatMap((_, index) => (has(index) && !has(index - 1) && !has(index + 1) ? index : []));
}

/** @type {Kind} */
const BAND = {
  fields: ["min", "max", "mean"],
  look(tint) {
    const edge = { stroke: colour(tint, "00"), points: { show: false } };
    const points = { show: false, filter: loners, size: 5, fill: colour(tint) };
    return {
      series: [edge, edge, { stroke: colour(tint), width: 1.75, points }],
      bands: [{ series: [2, 1], fill: colour(tint, "38") }],
      // Left to itself, uPlot would draw a steady 1013 hPa on an axis from 0 to 2000.
      range: (_plot, low, high) => (low === high ? [low && low - 1, high + 1] : Plot.rangeNum(low, high, 0.1, true)),
    };
  },
  one: ({ mean, min, max }, unit) => `${unit.text(mean ?? min)} (${unit.figure(min)} to ${unit.figure(max)})`,
  all: (buckets, unit) =>
    `low ${unit.figure(Math.min(...buckets.map(({ min }) => min)))}, high ${
      unit.text(Math.max(...buckets.map(({ max }) => max)))
    }`,
};

/** @type {Kind} */
const BARS = {
  fields: ["sum"],
  look: (tint) => ({
    series: [
      { fill: colour(tint), width: 0, points: { show: false }, paths: Plot.paths.bars?.({ size: [0.8, 18, 1] }) },
    ],
    range: (_plot, _low, high) => [0, high > 0 ? high * 1.1 : 1],
  }),
  one: ({ sum }, unit) => unit.text(sum ?? 0),
  all(buckets, unit) {
    const total = buckets.reduce((total, { sum }) => total + (sum ?? 0), 0);
    return total ? `total ${unit.text(total)}` : "none";
  },
};

/** Directions wrap around, so they have no low or high, and no line between them. @type {Kind} */
const DOTS = {
  fields: ["mean"],
  look: (tint) => ({
    series: [{ stroke: colour(tint), paths: () => null, points: { show: true, size: 4, fill: colour(tint) } }],
    range: [0, 360],
    axis: { splits: [0, 90, 180, 270, 360], values: ["N", "E", "S", "W", "N"] },
  }),
  one: ({ mean }, unit) => (mean === null ? "variable" : `from ${POINTS[pointOf(mean)]}, ${unit.text(mean)}`),
  all: () => "where it blew from",
};

/** @param {string} type */
export const kindOf = (type) => ({ gauge: BAND, amount: BARS, counter: BARS, direction: DOTS })[measureOf(type).kind];

/** The charts that come first. Of each list only the first type with readings is drawn, so rain is never counted twice. */
const LEADING = [
  ["temperature"],
  sourcesOf("precipitation"),
  ["pressure", "stationpressure"],
  ["windspeed"],
  ["windgust"],
  ["winddirection"],
];

/** The charts of a station with these types, in order, each with the types that may fill it. @param {string[]} types */
export function chartsFor(types) {
  const others = inOrder(types).filter((type) => !LEADING.flat().includes(type));
  const leading = LEADING.map((choices) => choices.filter((type) => types.includes(type)));
  return [...leading.filter(({ length }) => length), ...others.map((type) => [type])];
}

/** uPlot cannot divide an axis whose range is enormous or mere rounding noise. @param {number} value */
const plottable = (value) => Number(Math.max(-LONGEST_PLAIN, Math.min(LONGEST_PLAIN, value)).toFixed(4));

/** @param {uPlot} _plot @param {number[]} ticks */
function valueLabels(_plot, ticks) {
  const digits = [0, 1, 2].find((digits) => ticks.every((tick) => Number(tick.toFixed(digits)) === tick)) ?? 3;
  return ticks.map((tick) => number(tick, digits, false));
}

/** @param {string} type @param {string} zone @param {AbortSignal} signal */
export function chartPanel(type, zone, signal) {
  const { label, tint } = measureOf(type);
  const kind = kindOf(type);
  const readout = h("span", { class: "muted readout" });
  const reason = h("p", { class: "notice warn reason", role: "status", hidden: true });
  /** @type {ReturnType<typeof withFlags>} */
  let slots = [];
  let overall = "";

  /** @param {number | undefined} index */
  function onCursor(index) {
    const slot = slots[index ?? -1];
    reason.hidden = !slot?.flag;
    reason.textContent = slot?.flag ? reasonOf(slot.flag) : "";
    if (!slot?.bucket) return void (readout.textContent = slot ? (slot.flag ? "flagged" : "no readings") : overall);
    const { start, end } = slot.bucket;
    const timeStyle = end - start > DAY / 2 ? undefined : end - start < MINUTE ? "medium" : "short";
    const when = date(start, { dateStyle: "medium", timeStyle, timeZone: zone });
    readout.textContent = `${when} · ${kind.one(slot.bucket, unitOf(type))}`;
  }
  const chart = timeChart(
    { label, height: 170, zone, axis: { values: valueLabels }, ...kind.look(tint), onCursor },
    signal,
  );
  chart.element.addEventListener("focus", () => (readout.ariaLive = "polite"));
  chart.element.addEventListener("blur", () => (readout.ariaLive = null));

  /** @param {Bucket[]} buckets @param {Flag[]} flags @param {Period} period */
  function draw(buckets, flags, period) {
    const unit = unitOf(type);
    slots = withFlags(withGaps(buckets, period), flags, period);
    overall = buckets.length ? kind.all(buckets, unit) : "all flagged";
    const columns = kind.fields.map((field) =>
      slots.map(({ bucket }) => {
        const value = bucket?.[field];
        return typeof value === "number" ? plottable(unit.convert(value)) : null;
      })
    );
    chart.draw([slots.map(({ time }) => time), ...columns], period.from, period.to, flags);
    onCursor(undefined);
  }
  return {
    element: card(type === "raincounter" ? "Rain, from its counter" : label, readout, chart.element, reason),
    draw,
  };
}
