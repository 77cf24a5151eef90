// One chart of a station's history: a mean in its low-to-high band, bars of rain, or dots of wind direction.

import { colour, timeChart } from "../lib/chart.js";
import { card, h } from "../lib/dom.js";
import { DAY, LONGEST_PLAIN, MINUTE, date, number } from "../lib/format.js";
import { MEASURES, POINTS, pointOf, unitOf } from "../lib/measures.js";
import { withGaps } from "./buckets.js";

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
      range: (_plot, low, high) => (low === high ? [low && low - 1, high + 1] : uPlot.rangeNum(low, high, 0.1, true)),
    };
  },
  one: ({ mean, min, max }, unit) => `${unit.text(mean ?? min)} (${unit.figure(min)} to ${unit.figure(max)})`,
  all: (buckets, unit) =>
    `low ${unit.figure(Math.min(...buckets.map(({ min }) => min)))}, high ${unit.text(Math.max(...buckets.map(({ max }) => max)))}`,
};

/** @type {Kind} */
const BARS = {
  fields: ["sum"],
  look: (tint) => ({
    series: [
      { fill: colour(tint), width: 0, points: { show: false }, paths: uPlot.paths.bars?.({ size: [0.8, 18, 1] }) },
    ],
    range: (_plot, _low, high) => [0, high > 0 ? high * 1.1 : 1],
  }),
  one: ({ sum }, unit) => unit.text(sum ?? 0),
  all(buckets, unit) {
    const total = buckets.reduce((total, { sum }) => total + (sum ?? 0), 0);
    return total ? `total ${unit.text(total)}` : "none fell";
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

/** In the order shown. The first of `types` that has readings in the period is drawn, so rain is never counted twice. */
export const PANELS = [
  { types: ["temperature"], kind: BAND, tint: "heat" },
  { types: ["precipitation", "raincounter"], kind: BARS, tint: "water" },
  { types: ["pressure", "stationpressure"], kind: BAND, tint: "weight" },
  { types: ["windspeed"], kind: BAND, tint: "air" },
  { types: ["windgust"], kind: BAND, tint: "air" },
  { types: ["winddirection"], kind: DOTS, tint: "air" },
  { types: ["skycondition"], kind: BAND, tint: "muted" },
  { types: ["humidity"], kind: BAND, tint: "water" },
  { types: ["dewpoint"], kind: BAND, tint: "water" },
  { types: ["solarradiation"], kind: BAND, tint: "sun" },
  { types: ["uvindex"], kind: BAND, tint: "sun" },
];

/** uPlot cannot divide an axis whose range is enormous or mere rounding noise. @param {number} value */
const plottable = (value) => Number(Math.max(-LONGEST_PLAIN, Math.min(LONGEST_PLAIN, value)).toFixed(4));

/** @param {uPlot} _plot @param {number[]} ticks */
function valueLabels(_plot, ticks) {
  const digits = [0, 1, 2].find((digits) => ticks.every((tick) => Number(tick.toFixed(digits)) === tick)) ?? 3;
  return ticks.map((tick) => number(tick, digits, false));
}

/** @param {(typeof PANELS)[number]} panel @param {string} type @param {string} zone @param {AbortSignal} signal */
export function chartPanel({ kind, tint }, type, zone, signal) {
  const { label } = MEASURES[type];
  const readout = h("span", { class: "muted readout" });
  /** @type {ReturnType<typeof withGaps>} */
  let slots = [];
  let overall = "";

  /** @param {number | undefined} index */
  function onCursor(index) {
    const slot = slots[index ?? -1];
    if (!slot?.bucket) return void (readout.textContent = slot ? "no readings" : overall);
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

  /** @param {Bucket[]} buckets @param {Period} period */
  function draw(buckets, period) {
    const unit = unitOf(type);
    slots = withGaps(buckets, period);
    overall = kind.all(buckets, unit);
    const columns = kind.fields.map((field) =>
      slots.map(({ bucket }) => {
        const value = bucket?.[field];
        return typeof value === "number" ? plottable(unit.convert(value)) : null;
      }),
    );
    chart.draw([slots.map(({ time }) => time), ...columns], period.from, period.to);
    onCursor(undefined);
  }
  return { element: card(type === "raincounter" ? "Rain, from its counter" : label, readout, chart.element), draw };
}
