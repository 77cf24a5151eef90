// A station's current values, one tile for each type that it has.

import { now } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, moment } from "../lib/format.js";
import { isRecent } from "../lib/freshness.js";
import { MEASURES, POINTS, pointOf, unitOf } from "../lib/measures.js";

/** @param {Current} current @param {string} zone */
export function conditions(current, zone) {
  return Object.entries(MEASURES).map(([type, { label }]) => {
    const reading = current[type];
    if (!reading) return undefined;
    const [unit, time] = [unitOf(type), Date.parse(reading.time)];
    const [figure, suffix] =
      type === "winddirection"
        ? [POINTS[pointOf(reading.value)], unit.text(reading.value)]
        : [unit.figure(reading.value), unit.symbol];
    return h(
      "div",
      { class: isRecent(time) ? type : `${type} old` },
      h("dt", {}, label),
      h("dd", {}, h("b", {}, figure), " ", suffix),
      h("dd", {}, h("time", { datetime: reading.time, title: `${moment(time, zone)}, ${zone}` }, ago(now() - time))),
    );
  });
}
