// The stations that need a visit: those with a sensor that keeps being flagged, and those that have fallen silent.

import { get, now } from "../lib/api.js";
import { h, patch, problemNotice } from "../lib/dom.js";
import { fetchFlags, reasonOf } from "../lib/flags.js";
import { ago, DAY, number, plural, SECOND } from "../lib/format.js";
import { newest } from "../lib/freshness.js";
import { measureOf } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { choices, link } from "../lib/route.js";
import { nameCell } from "./row.js";

const REFRESH = 10 * SECOND;
/** One or two odd readings are no reason to drive out. */
const LEAST_FLAGGED = 3;
const MOST_FLAGS = 10_000;
const MOST_ROWS = 50;
/** Each is named as the range of a station's page. */
const RANGES = [
  { name: "day", text: "Day", length: DAY },
  { name: "week", text: "Week", length: 7 * DAY },
  { name: "all", text: "All", length: Infinity },
];

/** @typedef {{count: number, latest: Flag}} Fault One sensor's flagged readings. */

/** By station, its faulty sensors. The stations with the most flagged readings come first. @param {Flag[]} flags */
function faultsOf(flags) {
  /** @type {Map<string, Fault>} */
  const sensors = new Map();
  for (const flag of flags) {
    const key = `${flag.station} ${flag.type}`;
    const { count = 0, latest = flag } = sensors.get(key) ?? {};
    sensors.set(key, { count: count + flag.count, latest: flag.last > latest.last ? flag : latest });
  }
  /** @type {Map<string, Fault[]>} */
  const stations = new Map();
  for (
    const fault of [...sensors.values()].filter(({ count }) => count >= LEAST_FLAGGED).sort((a, b) => b.count - a.count)
  ) {
    stations.set(fault.latest.station, [...stations.get(fault.latest.station) ?? [], fault]);
  }
  return stations;
}

/** @param {Fault} fault */
function faultLine({ count, latest }) {
  const when = h("small", { class: "muted" }, `${plural(count, "reading")}, the last ${ago(now() - latest.last)}`);
  return h("li", {}, h("b", {}, measureOf(latest.type).label), " ", reasonOf(latest), " ", when);
}

/** @param {string} title */
function section(title) {
  const [rows, foot] = [h("tbody"), h("footer", { class: "muted" }, "Loading…")];
  const parts = [h("header", {}, h("h2", {}, title)), h("table", {}, rows), foot];
  return { rows, foot, element: h("section", { class: "card stations visits", "aria-label": title }, ...parts) };
}

/** @returns {View} */
export function visitsView() {
  document.title = "Visits · KillrWeather";
  const problem = problemNotice();
  const ranges = h("div");
  const [faulty, silent] = [section("Faulty sensors"), section("Silent stations")];

  /** @param {(typeof RANGES)[number]} range @param {AbortSignal} signal */
  async function loadFaulty({ name, length }, signal) {
    const query = length < Infinity ? { from: now() - length, precision: "ms" } : {};
    const { flags, isCut } = await fetchFlags(query, MOST_FLAGS, signal);
    const faults = faultsOf(flags);
    const worst = [...faults].slice(0, MOST_ROWS);
    /** @type {{stations: NetworkStation[]}} */
    const { stations } = worst.length
      ? await get("v1/network/current", { station: worst.map(([id]) => id).join() }, signal)
      : { stations: [] };
    const rows = worst.map(([id, sensors]) => {
      const station = stations.find((station) => station.id === id) ?? { id };
      return h("tr", {}, nameCell(station, { range: name }), h("td", {}, h("ul", {}, ...sensors.map(faultLine))));
    });
    patch(faulty.rows, ...rows);
    patch(
      faulty.foot,
      `${
        faults.size ? plural(faults.size, "station") : "No station"
      } with ${LEAST_FLAGGED} or more flagged readings from one sensor.`,
      faults.size > worst.length && ` These are the worst ${worst.length}.`,
      isCut && ` Only the first ${number(flags.length)} flags were counted: choose a shorter range.`,
    );
  }

  /** @param {AbortSignal} signal */
  async function loadSilent(signal) {
    /** @type {{stations: NetworkStation[], next: string | null}} */
    const { stations, next } = await get(
      "v1/network/current",
      { silent: "true", quality: "all", limit: MOST_ROWS },
      signal,
    );
    const rows = stations.map((station) => {
      const last = newest(station.readings);
      return h(
        "tr",
        {},
        nameCell(station),
        h("td", {}, last === undefined ? "No readings" : `Last reading ${ago(now() - last)}`),
      );
    });
    patch(silent.rows, ...rows);
    const all = h("a", { href: link("/stations", { status: "silent" }) }, "See all silent stations");
    patch(silent.foot, next ? all : `${stations.length ? plural(stations.length, "station") : "No station"} overdue.`);
  }

  const heading = h("div", { class: "toolbar" }, h("h1", {}, "Stations that need a visit"), ranges);
  return {
    element: h("div", { class: "stack" }, heading, problem.element, faulty.element, silent.element),
    show(options, signal) {
      const range = RANGES.find(({ name }) => name === options.get("range")) ?? RANGES[0];
      const entries = RANGES.map(({ name, text }) => ({ text, changes: { range: name }, chosen: name === range.name }));
      patch(ranges, choices("Range", entries));
      const load = async () => void await Promise.all([loadFaulty(range, signal), loadSilent(signal)]);
      repeat(signal, REFRESH, load, problem.report);
    },
  };
}
