// The list of stations. The cluster searches, filters, sorts and pages it, so only one page is ever fetched or drawn.

import { ApiError, get, now } from "../lib/api.js";
import { fill, h, patch, problemNotice } from "../lib/dom.js";
import { plural, SECOND } from "../lib/format.js";
import { holdsAt, newest } from "../lib/freshness.js";
import { inOrder, knownTypes, learnTypes, measureOf } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { buttonLink, choices, linkWith } from "../lib/route.js";
import { unitChoices } from "../lib/units.js";
import { welcome } from "../lib/welcome.js";
import { row } from "./row.js";

const PAGE = 25;
const REFRESH = 5 * SECOND;
const TYPING_PAUSE_MS = 200;
/** Narrow screens drop columns from the end. */
const COLUMNS = ["temperature", "windspeed", "humidity", "pressure"];
const FILTERS = [
  { status: "", text: "All", silent: null },
  { status: "reporting", text: "Reporting", silent: "false" },
  { status: "silent", text: "Silent", silent: "true" },
];

/** @typedef {{search: string, sort: string, status: string, after: string}} Choice */

/** @type {Map<string, string>} The API pages forwards only, so the way back is remembered: by page, the one before. */
const pagesBefore = new Map();

/** The type that `sort` names, if any. @param {string} sort */
const sortedType = (sort) => sort.replace(/^-/, "");

/** The type sorted by is always a column. Unless it is a usual one, it goes first. @param {string} sort */
const columnsFor = (
  sort,
) => (!sort || COLUMNS.includes(sortedType(sort)) ? COLUMNS : [sortedType(sort), ...COLUMNS.slice(0, -1)]);

/** A click sorts highest first, and a second lowest first. @param {string} sort */
function headings(sort) {
  const figures = columnsFor(sort).map((type) => {
    const order = sort === type ? "ascending" : sort === `-${type}` && "descending";
    const href = linkWith({ sort: order === "descending" ? type : `-${type}`, after: null });
    return h("th", { class: "figure", "aria-sort": order }, h("a", { href }, measureOf(type).label));
  });
  const byId = h("a", { href: linkWith({ sort: null, after: null }) }, "Station");
  return [h("th", { "aria-sort": !sort && "ascending" }, byId), ...figures, h("th", { class: "seen" }, "Last reading")];
}

/** @param {string} text @param {string | null | undefined} after */
const pageLink = (text, after) => buttonLink(text, typeof after === "string" && linkWith({ after }));

/** @param {Choice} choice @param {AbortSignal} signal @returns {Promise<{stations: NetworkStation[], next: string | null}>} */
async function fetchPage({ search, sort, status, after }, signal) {
  const { silent } = FILTERS.find((filter) => filter.status === status) ?? FILTERS[0];
  try {
    return await get("v1/network/current", { search, sort, silent, after, limit: PAGE }, signal);
  } catch (error) {
    if (!(error instanceof ApiError && error.status === 500) || sort || silent) throw error;
  }
  // One damaged station fails a question to the whole network. The plain list still answers, and says which it is.
  /** @type {{stations: (NetworkStation & {current?: Current})[], next: string | null}} */
  const { stations, next } = await get("v1/stations", { search, after, limit: PAGE, current: "true" }, signal);
  /** @param {Current} readings */
  const isOverdue = (readings) => !holdsAt(now(), newest(readings) ?? -Infinity);
  return {
    stations: stations.map(({ current = {}, ...rest }) => ({ ...rest, readings: current, silent: isOverdue(current) })),
    next,
  };
}

/** Why a page is empty. @param {Choice} choice */
function whyNone({ search, sort, status, after }) {
  if (after) return "No more stations.";
  if (search) return `No ${status && `${status} `}station's id or name contains “${search}”.`;
  return status ? `No station is ${status}.` : `No station has a value of “${measureOf(sortedType(sort)).label}”.`;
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
  const filters = h("div");
  const menu = h("select", { "aria-label": "Sort by" });
  const units = unitChoices();
  const [head, rows] = [h("tr"), h("tbody")];
  const count = h("span", { class: "muted", role: "status" }, "Loading…");
  const pager = h("nav", { class: "row", "aria-label": "Pages" });
  const table = h("table", {}, h("thead", {}, head), rows);
  const list = h("section", { class: "card stations" }, table, h("footer", {}, count, pager));
  const empty = h("div", { hidden: true });
  /** @type {Set<string>} Those of the stations seen so far, since only stations tell which channels there are. */
  const seenTypes = new Set();

  let typing = 0;
  field.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      if (field.isConnected) location.replace(linkWith({ search: field.value.trim(), after: null }));
    }, TYPING_PAUSE_MS);
  });
  menu.addEventListener(
    "change",
    () => (location.hash = linkWith({ sort: menu.value && `-${menu.value}`, after: null })),
  );

  /** @param {string} sort */
  function showMenu(sort) {
    const types = inOrder([...new Set([...knownTypes(), ...seenTypes, ...columnsFor(sort)])]);
    const options = types.map((type) => h("option", { value: type }, measureOf(type).label));
    patch(menu, h("option", { value: "" }, "Sort by id"), h("optgroup", { label: "Sort by value" }, ...options));
    if (menu.value !== sortedType(sort)) menu.value = sortedType(sort);
  }

  /** @param {Choice} choice @param {AbortSignal} signal */
  async function load(choice, signal) {
    const { sort, after } = choice;
    const { stations, next } = await fetchPage(choice, signal);
    for (const { readings } of stations) Object.keys(readings).forEach((type) => seenTypes.add(type));
    await learnTypes([...seenTypes], signal);
    /** @param {string} after */
    const page = (after) => JSON.stringify({ ...choice, after });
    if (next) pagesBefore.set(page(next), after);
    const isEmpty = !stations.length && !Object.values(choice).some(Boolean);
    if (isEmpty && empty.hidden) fill(empty, welcome());
    [empty.hidden, list.hidden, table.hidden] = [!isEmpty, isEmpty, !stations.length];
    showMenu(sort);
    patch(head, ...headings(sort));
    patch(rows, ...stations.map((station) => row(station, columnsFor(sort))));
    table.dataset.sorted = String(Math.max(0, columnsFor(sort).indexOf(sortedType(sort))));
    patch(
      count,
      stations.length
        ? `${plural(stations.length, "station")}${after || next ? " on this page" : ""}`
        : whyNone(choice),
    );
    pager.hidden = !after && !next;
    patch(
      pager,
      pageLink("First", after ? "" : null),
      pageLink("Previous", pagesBefore.get(page(after))),
      pageLink("Next", next),
    );
  }

  const heading = h("div", { class: "toolbar finder" }, h("h1", {}, "Stations"), field, filters, menu, units.element);
  let shownAfter = "";
  return {
    element: h("div", { class: "stack" }, heading, problem.element, empty, list),
    show(options, signal) {
      const [search, sort, status, after] = ["search", "sort", "status", "after"].map((name) =>
        options.get(name) ?? ""
      );
      if (field.value.trim() !== search) field.value = search;
      if (after !== shownAfter) scrollTo(0, 0);
      shownAfter = after;
      units.show();
      showMenu(sort);
      const entries = FILTERS.map((filter) => ({
        text: filter.text,
        changes: { status: filter.status, after: null },
        chosen: filter.status === status,
      }));
      patch(filters, choices("Status", entries));
      repeat(signal, REFRESH, () => load({ search, sort, status, after }, signal), problem.report);
    },
  };
}
