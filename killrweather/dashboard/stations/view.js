// The list of stations. The node searches and pages it, so only one page is ever fetched or drawn.

import { get, now } from "../lib/api.js";
import { fill, h, patch, problemNotice } from "../lib/dom.js";
import { SECOND, ago, moment, plural } from "../lib/format.js";
import { freshness, isRecent } from "../lib/freshness.js";
import { MEASURES, POINTS, pointOf, unitChoices, unitOf } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { link, linkWith } from "../lib/route.js";
import { welcome } from "../lib/welcome.js";

const PAGE = 25;
const REFRESH = 5 * SECOND;
const TYPING_PAUSE_MS = 200;
const COLUMNS = ["temperature", "humidity", "windspeed", "pressure"];

/** @type {Map<string, string>} The API pages forwards only, so the way back is remembered: by page, the one before. */
const pagesBefore = new Map();

/** @param {string} type @param {Current} current */
function readingCell(type, current) {
  const reading = current[type];
  const direction = type === "windspeed" && current.winddirection;
  const isOld = !reading || !isRecent(Date.parse(reading.time));
  return h(
    "td",
    { class: `figure ${type}${isOld ? " muted" : ""}`, title: reading && moment(Date.parse(reading.time)) },
    reading && direction && h("small", { class: "muted" }, `${POINTS[pointOf(direction.value)]} `),
    reading ? unitOf(type).text(reading.value) : "–",
  );
}

/** @param {Station} station */
function row(station) {
  const { id, name, lastSeen, current = {} } = station;
  const title = h("a", { href: link(`/stations/${id}`) }, h("bdi", {}, name || `Station ${id}`));
  const seen = lastSeen ? ago(now() - Date.parse(lastSeen)) : "never";
  return h(
    "tr",
    {},
    h("th", { scope: "row" }, title, name && h("small", { class: "muted" }, id)),
    ...COLUMNS.map((type) => readingCell(type, current)),
    h("td", { class: "seen" }, freshness(station, current), h("small", { class: "muted" }, seen)),
  );
}

/** @param {string} text @param {string | null | undefined} after */
function pageLink(text, after) {
  const href = typeof after === "string" && linkWith({ after });
  return h("a", { class: "button", role: "link", href, "aria-disabled": !href && "true" }, text);
}

/** @returns {View} */
export function stationsView() {
  document.title = "Stations · KillrWeather";
  const problem = problemNotice();
  const field = h("input", {
    type: "search",
    placeholder: "Search by id or name",
    "aria-label": "Search stations",
    maxlength: 200,
  });
  const units = h("div");
  const rows = h("tbody");
  const count = h("span", { class: "muted", role: "status" }, "Loading…");
  const pager = h("nav", { class: "row", "aria-label": "Pages" });
  const headings = COLUMNS.map((type) => h("th", { class: `figure ${type}` }, MEASURES[type].label));
  const head = h(
    "thead",
    {},
    h("tr", {}, h("th", {}, "Station"), ...headings, h("th", { class: "seen" }, "Last seen")),
  );
  const table = h("table", {}, head, rows);
  const list = h("section", { class: "card stations" }, table, h("footer", {}, count, pager));
  const empty = h("div", { hidden: true });

  let typing = 0;
  field.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      if (field.isConnected) location.replace(linkWith({ search: field.value.trim(), after: null }));
    }, TYPING_PAUSE_MS);
  });

  /** @param {string} search @param {string} after @param {AbortSignal} signal */
  async function load(search, after, signal) {
    /** @type {{stations: Station[], next: string | null}} */
    const { stations, next } = await get("v1/stations", { search, after, limit: PAGE, current: "true" }, signal);
    if (next) pagesBefore.set(`${next} ${search}`, after);
    const isEmpty = !stations.length && !search && !after;
    if (isEmpty && empty.hidden) fill(empty, welcome());
    [empty.hidden, list.hidden, table.hidden] = [!isEmpty, isEmpty, !stations.length];
    patch(rows, ...stations.map(row));
    const none = search && !after ? `No station's id or name contains “${search}”.` : "No more stations.";
    patch(
      count,
      stations.length ? `${plural(stations.length, "station")}${after || next ? " on this page" : ""}` : none,
    );
    pager.hidden = !after && !next;
    const previous = pagesBefore.get(`${after} ${search}`);
    patch(pager, pageLink("First", after ? "" : null), pageLink("Previous", previous), pageLink("Next", next));
  }

  const heading = h("div", { class: "toolbar" }, h("h1", {}, "Stations"), field, units);
  let shownAfter = "";
  return {
    element: h("div", { class: "stack" }, heading, problem.element, empty, list),
    show(options, signal) {
      const [search, after] = [options.get("search") ?? "", options.get("after") ?? ""];
      if (field.value.trim() !== search) field.value = search;
      if (after !== shownAfter) scrollTo(0, 0);
      shownAfter = after;
      patch(units, unitChoices());
      repeat(signal, REFRESH, () => load(search, after, signal), problem.report);
    },
  };
}
