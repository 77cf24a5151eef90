// A month day by day, or a year month by month, as in a NOAA climate report.

import { get, now } from "../lib/api.js";
import { h, patch, problemNotice, table } from "../lib/dom.js";
import { downloadButton } from "../lib/download.js";
import { quality } from "../lib/flags.js";
import { calendarDate, knownZone, MINUTE, number } from "../lib/format.js";
import { newest } from "../lib/freshness.js";
import { pointOf, POINTS } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { buttonLink, choices, linkWith } from "../lib/route.js";
import { unitOf } from "../lib/units.js";

/** @typedef {[heading: string, cell: (row: ClimateRow) => import("../lib/dom.js").Child]} Column */

/** @param {boolean} isYear @returns {Column[]} */
function columns(isYear) {
  const [heat, rain, wind] = ["temperature", "precipitation", "windspeed"].map(unitOf);
  /** @type {(field: string, text: (value: number) => string) => Column[1]} */
  const figure = (field, text) => (row) => (typeof row[field] === "number" ? text(row[field]) : "–");
  /** With its time of day, or for a longer period its date. @type {(field: string, text: (value: number) => string) => Column[1]} */
  const extreme = (field, text) => (row) => {
    const [day, time] = [row[`${field}On`], row[`${field}At`]];
    const when = typeof day === "string"
      ? calendarDate(day, { month: "short", day: "numeric" })
      : String(time ?? "").slice(11, 16);
    return h("span", {}, figure(field, text)(row), " ", h("small", { class: "muted" }, when));
  };
  /** Degree days are differences, so the scale's zero plays no part. @param {number} value */
  const degreeDays = (value) => number(value / heat.size, 1);
  /** @type {Column[]} */
  const counts = [
    [`Days to ${heat.text(30)}`, figure("hotDays", number)],
    ["Frost days", figure("frostDays", number)],
    ["Rain days", figure("rainDays", number)],
  ];
  return [
    [`Mean, ${heat.symbol}`, figure("meanTemperature", heat.figure)],
    [`High, ${heat.symbol}`, extreme("high", heat.figure)],
    [`Low, ${heat.symbol}`, extreme("low", heat.figure)],
    ["Heating degree days", figure("heatingDegreeDays", degreeDays)],
    ["Cooling degree days", figure("coolingDegreeDays", degreeDays)],
    [`Rain, ${rain.symbol}`, figure("precipitation", rain.figure)],
    [`Mean wind, ${wind.symbol}`, figure("meanWind", wind.figure)],
    [`High wind, ${wind.symbol}`, extreme("highWind", wind.figure)],
    ["Wind from", figure("windDirection", (degrees) => POINTS[pointOf(degrees)])],
    ...(isYear ? counts : []),
  ];
}

/** The month or the year so many after `period`, which is "2024-06" or "2024". @param {string} period @param {number} steps */
function shifted(period, steps) {
  const [year, month] = period.split("-").map(Number);
  const months = month ? year * 12 + month - 1 + steps : (year + steps) * 12;
  const text = `${String(Math.floor(months / 12)).padStart(4, "0")}-${String((months % 12) + 1).padStart(2, "0")}`;
  return text.slice(0, period.length);
}

/** As "2024-06". @param {number} time @param {string} timeZone */
function monthOf(time, timeZone) {
  const [month, year] = new Date(time).toLocaleDateString("en-US", { month: "2-digit", year: "numeric", timeZone })
    .split("/");
  return `${year.padStart(4, "0")}-${month}`;
}

/** @param {ClimateRow[]} rows @param {ClimateRow} total @param {boolean} isYear */
function report(rows, total, isYear) {
  const shown = columns(isYear);
  /** @param {ClimateRow} row */
  const hasValues = (row) =>
    Object.entries(row).some(([field, value]) => typeof value === "number" && !/days$/i.test(field));
  /** @param {import("../lib/dom.js").Child} heading @param {ClimateRow} row */
  const line = (heading, row) => [
    h("span", {}, heading, !row.complete && h("abbr", { title: "Too few readings" }, " *")),
    ...shown.map(([, cell]) => cell(row)),
  ];
  const lines = rows.filter(hasValues).map((row) => {
    const [month, day] = [String(row.month), String(row.date)];
    return line(
      isYear
        ? h("a", { href: linkWith({ period: month }) }, calendarDate(month, { month: "long" }))
        : calendarDate(day, { day: "numeric", month: "short" }),
      row,
    );
  });
  if (!lines.length) return h("p", { class: "muted nothing" }, "No temperature, rain or wind readings in this period.");
  const headings = [isYear ? "Month" : "Day", ...shown.map(([heading]) => heading)];
  return table("Climate table", headings, lines, line(isYear ? "Year" : "Month", total));
}

/** @param {string} id @param {() => StationState | undefined} known @param {AbortSignal} life @returns {Section} */
export function climateSection(id, known, life) {
  const problem = problemNotice();
  const controls = h("div", { class: "row" });
  const caption = h("p", { class: "muted caption" });
  const body = h("div", { class: "card flush", hidden: true });
  const csv = downloadButton("This table, with all its columns", life);

  /** @param {URLSearchParams} options @param {AbortSignal} signal */
  async function load(options, signal) {
    const state = known();
    const last = state && newest(state.current);
    if (!state || last === undefined) return;
    const zone = knownZone(state.station.timezone);
    const lastMonth = monthOf(Math.min(last, now()), zone);
    const period = /^\d{4}(-(0[1-9]|1[0-2]))?$/.exec(options.get("period") ?? "")?.[0] ?? lastMonth;
    const isYear = period.length === 4;
    const [path, query] = [`v1/stations/${id}/climate`, { [isYear ? "year" : "month"]: period, quality: quality() }];
    const { days, months, total } = await get(path, query, signal);

    const [before, after] = [-1, 1].map((steps) => shifted(period, steps));
    const month = isYear ? [`${period}-12`, lastMonth].sort()[0] : period;
    patch(
      controls,
      choices("Period", [
        { text: "Month", changes: { period: month }, chosen: !isYear },
        { text: "Year", changes: { period: period.slice(0, 4) }, chosen: isYear },
      ]),
      buttonLink("‹", linkWith({ period: before }), "Earlier"),
      buttonLink("›", after <= lastMonth && linkWith({ period: after }), "Later"),
    );
    const title = isYear ? period : calendarDate(period, { month: "long", year: "numeric" });
    patch(caption, h("b", {}, `${title}, ${zone}. `), "A * marks a row that rests on too few readings.");
    patch(body, report(isYear ? months : days, total, isYear));
    body.hidden = false;
    csv.offer(path, { ...query, format: "csv", units: options.get("units") });
  }

  return {
    controls: [controls, csv.element],
    element: h("div", { class: "stack" }, problem.element, csv.problem, caption, body),
    show(options, signal) {
      csv.withdraw();
      return repeat(signal, MINUTE, () => load(options, signal), problem.report);
    },
  };
}
