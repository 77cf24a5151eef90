// A station's extremes, of all time and of each calendar month, and its longest spells.

import { get } from "../lib/api.js";
import { card, h, patch, problemNotice, table } from "../lib/dom.js";
import { quality } from "../lib/flags.js";
import { calendarDate, MINUTE, plural } from "../lib/format.js";
import { inOrder, learnTypes, measureOf } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { unitOf } from "../lib/units.js";

/** @typedef {{value: number, date: string}} Extreme */
/** @typedef {Record<string, Record<string, Extreme | undefined> | undefined>} Records By type, then by name. */
/** @typedef {{days: number, first: string, last: string} | null} Spell */

/** Each one's label, type and name. */
const HEADLINES = [
  ["Highest temperature", "temperature", "high"],
  ["Lowest temperature", "temperature", "low"],
  ["Warmest night", "temperature", "highestLow"],
  ["Coldest day", "temperature", "lowestHigh"],
  ["Wettest day", "precipitation", "highestDay"],
  ["Wettest month", "precipitation", "highestMonth"],
  ["Strongest wind", "windspeed", "high"],
  ["Strongest gust", "windgust", "high"],
];

/** Of a day, or of a month. @param {string} date */
const dateText = (date) =>
  calendarDate(date, date.length > 7 ? { dateStyle: "medium" } : { month: "long", year: "numeric" });

/** @param {string} label @param {string} figure @param {string} unit @param {string} when */
const tile = (label, figure, unit, when) =>
  h("div", {}, h("dt", {}, label), h("dd", {}, h("b", {}, figure), " ", unit), h("dd", {}, when));

/** @param {string} type @param {Extreme | undefined} extreme @param {(date: string) => string} when */
const cell = (type, extreme, when) =>
  extreme
    ? h("span", {}, unitOf(type).text(extreme.value), " ", h("small", { class: "muted" }, when(extreme.date)))
    : "–";

/** @param {{allTime: Records, months: {month: number, records: Records}[], spells: {dry: Spell, wet: Spell}}} reply */
function recordsOf({ allTime, months, spells }) {
  const held = HEADLINES.flatMap(([label, type, name]) => {
    const extreme = allTime[type]?.[name];
    return extreme ? { label, type, name, extreme } : [];
  });
  const tiles = held.map(({ label, type, extreme }) =>
    tile(label, unitOf(type).figure(extreme.value), unitOf(type).symbol, dateText(extreme.date))
  );
  for (const [kind, spell] of Object.entries(spells)) {
    if (!spell) continue;
    const [figure, unit] = plural(spell.days, "day").split(" ");
    tiles.push(tile(`Longest ${kind} spell`, figure, unit, `from ${dateText(spell.first)}`));
  }

  const byMonth = months.filter(({ records }) => held.some(({ type }) => records[type])).map(({ month, records }) => [
    calendarDate(`2000-${String(month).padStart(2, "0")}`, { month: "long" }),
    ...held.map(({ type, name }) => cell(type, records[type]?.[name], (date) => date.slice(0, 4))),
  ]);
  const others = inOrder(Object.keys(allTime)).filter((type) => !held.some((headline) => headline.type === type));
  const bySensor = others.map((type) => {
    const { high, low, highestDay } = allTime[type] ?? {};
    const { label, isTotal } = measureOf(type);
    return [isTotal ? `${label} in a day` : label, cell(type, high ?? highestDay, dateText), cell(type, low, dateText)];
  });
  return [
    tiles.length > 0 && h("dl", { class: "tiles records", "aria-label": "All-time records" }, ...tiles),
    byMonth.length > 0 &&
    card("By month", null, table("Records by month", ["Month", ...held.map(({ label }) => label)], byMonth)),
    bySensor.length > 0 &&
    card("Other sensors", null, table("Records by sensor", ["Sensor", "Highest", "Lowest"], bySensor)),
  ];
}

/** @param {string} id @param {() => StationState | undefined} known @returns {Section} */
export function recordsSection(id, known) {
  const problem = problemNotice();
  const body = h("div", { class: "stack" });

  /** @param {AbortSignal} signal */
  async function load(signal) {
    if (!known()) return;
    const reply = await get(`v1/stations/${id}/records`, { quality: quality() }, signal);
    await learnTypes(Object.keys(reply.allTime), signal);
    const parts = recordsOf(reply);
    patch(body, ...(parts.some(Boolean) ? parts : [h("p", { class: "card muted nothing" }, "No records yet.")]));
  }
  return {
    controls: [],
    element: h("div", { class: "stack" }, problem.element, body),
    show: (_options, signal) => repeat(signal, 5 * MINUTE, () => load(signal), problem.report),
  };
}
