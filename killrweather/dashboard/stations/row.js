// One station in the list.

import { now } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { ago, moment } from "../lib/format.js";
import { freshness, holdsAt, newest } from "../lib/freshness.js";
import { pointOf, POINTS } from "../lib/measures.js";
import { link } from "../lib/route.js";
import { unitOf } from "../lib/units.js";

/** @param {{id: string, name?: string | null}} station @param {import("../lib/route.js").Changes} [options] */
export const nameCell = ({ id, name }, options) =>
  h(
    "th",
    { scope: "row" },
    h("a", { href: link(`/stations/${id}`, options) }, h("bdi", {}, name || `Station ${id}`)),
    name && h("small", { class: "muted" }, id),
  );

/** @param {string} type @param {NetworkStation} station */
function readingCell(type, { readings, interval }) {
  const reading = readings[type];
  const direction = type === "windspeed" && readings.winddirection;
  const isOld = !reading || !holdsAt(now(), Date.parse(reading.time), interval);
  return h(
    "td",
    { class: isOld ? "figure muted" : "figure", title: reading && moment(Date.parse(reading.time)) },
    reading && direction && h("small", { class: "muted" }, `${POINTS[pointOf(direction.value)]} `),
    reading ? unitOf(type).text(reading.value) : "–",
  );
}

/** @param {NetworkStation} station @param {string[]} columns */
export function row(station, columns) {
  const last = newest(station.readings);
  const age = h("small", { class: "muted" }, last === undefined ? "never" : ago(now() - last));
  return h(
    "tr",
    {},
    nameCell(station),
    ...columns.map((type) => readingCell(type, station)),
    h("td", { class: "seen" }, freshness(station, station.readings), age),
  );
}
