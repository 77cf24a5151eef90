// The map of the network: the choice of what it shows, its legend, and the extremes of what is in view.

import { assignLooks } from "../cluster/owners.js";
import { get, now } from "../lib/api.js";
import { card, fill, h, patch, problemNotice } from "../lib/dom.js";
import { follow } from "../lib/events.js";
import { moment, number, plural, SECOND } from "../lib/format.js";
import { knownTypes, measureOf } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { link, linkWith } from "../lib/route.js";
import { unitChoices } from "../lib/units.js";
import { welcomeWhileEmpty } from "../lib/welcome.js";
import { byOwner, byValue, titleOf } from "./looks.js";
import { marksInView } from "./marks.js";
import { picture } from "./picture.js";
import { fetchSpots, MOST_SPOTS } from "./spots.js";
import { timeline } from "./timeline.js";

const [REFRESH, PAST_REFRESH] = [3 * SECOND, 30 * SECOND];
/** After a fetch it rests for this many times as long, so that a large network does not keep the cluster busy. */
const REST = 10;
/** One slow answer, as during a failover, must not stop the map for long. */
const LONGEST_REST = 15 * SECOND;
const USUAL_TYPES = [
  "temperature",
  "feelslike",
  "dewpoint",
  "humidity",
  "pressure",
  "windspeed",
  "windgust",
  "precipitation",
];
/** The menu's entry for colouring by node. No type can have this name. */
const BY_NODE = "(node)";

/** @param {string} chosen */
function menuEntries(chosen) {
  /** @param {string} type */
  const option = (type) => h("option", { value: type }, titleOf(type));
  const others = [...new Set([...knownTypes(), chosen])].filter((type) => ![...USUAL_TYPES, BY_NODE].includes(type));
  return [
    h("optgroup", { label: "Weather" }, ...USUAL_TYPES.map(option)),
    h("optgroup", { label: "Cluster" }, h("option", { value: BY_NODE }, "Owning node")),
    h("optgroup", { label: "More" }, ...others.sort((a, b) => titleOf(a).localeCompare(titleOf(b))).map(option)),
  ];
}

/** What the map cannot show, and what to do about it. @param {Awaited<ReturnType<typeof fetchSpots>>} data @param {string | undefined} type */
function remarks({ spots, unplaced, isCut, isPast, moment: time }, type) {
  const request = `PUT /v1/stations/ID {"latitude": 51.05, "longitude": 3.72}`;
  const list = h("a", { href: link("/stations") }, plural(unplaced, "station"));
  return [
    isPast && [`No station has a recent reading, so the map shows the last ones, of ${moment(time)}.`],
    isCut && [`Only the first ${number(MOST_SPOTS)} stations here are shown. Zoom in to see the rest.`],
    unplaced > 0 && [list, " cannot be shown for lack of a position. To give one: ", h("code", {}, request)],
    type && !spots.length && !unplaced && [`No station has a value of “${measureOf(type).label}” for this time.`],
  ].flatMap((words) => (words ? h("p", { class: "muted" }, ...words) : []));
}

/** @param {AbortSignal} life @returns {View} */
export function mapView(life) {
  document.title = "Map · KillrWeather";
  const problem = problemNotice();
  const menu = h("select", { "aria-label": "Colour by" });
  const units = unitChoices();
  const legend = h("div", { class: "legend", role: "group", "aria-label": "Legend" });
  const count = h("span", { class: "muted" });
  const panel = h("div", { class: "extremes" });
  const notes = h("div", { class: "notes" });
  const time = timeline();

  /** @type {Awaited<ReturnType<typeof fetchSpots>> & {type?: string} | undefined} */
  let data;
  /** @type {Roster | undefined} */
  let roster;
  /** @type {{low: number, high: number} | undefined} It only grows as time passes, until the view or the type changes. */
  let scale;
  /** @type {Spot[]} The most stations fetched at once. The map follows a growing network until the user moves it. */
  let extent = [];
  /** @type {string | null} */
  let view = null;
  /** Set once the network has proved too large to fetch whole. */
  let isLarge = false;
  let [end, isPast] = [now(), false];
  let refresh = () => {};

  const map = picture({
    moved: () => keepView(String(map.camera)),
    fit: () => keepView(null),
    resized() {
      aim();
      draw(true);
    },
  }, life);

  /** Puts the view into the URL with no entry in the history. @param {string | null} chosen Null fits the stations. */
  function keepView(chosen) {
    view = chosen;
    history.replaceState(null, "", linkWith({ view }));
    units.show();
    if (!view) aim();
    if (isLarge) refresh();
    draw(true);
  }

  /** Points the camera where the URL says, or else at the stations. */
  function aim() {
    if (!view || !map.camera.restore(view)) map.camera.fit(extent);
  }

  /** @param {boolean} [rescale] */
  function draw(rescale) {
    if (!data || !map.camera.width) return;
    const inView = marksInView(map.camera, data.spots).map(({ spot }) => spot);
    const shown = data.type ? byValue(data.type, inView, rescale ? undefined : scale) : byOwner(roster, inView);
    scale = shown.scale;
    map.show(data.spots, shown.look);
    fill(legend, ...shown.legend);
    patch(count, plural(inView.length, "station"));
    patch(panel, ...shown.panel);
    patch(notes, ...remarks(data, data.type));
  }

  /** @param {string | undefined} type @param {number | undefined} at @param {AbortSignal} signal */
  async function load(type, at, signal) {
    const started = performance.now();
    const bbox = isLarge ? map.camera.bbox : undefined;
    const fetched = await fetchSpots({ type, at, bbox }, signal);
    // Those with a value go first, so that they get the room.
    fetched.spots.sort((a, b) => Number(a.value === undefined) - Number(b.value === undefined));
    const isOtherType = type !== data?.type;
    data = { ...fetched, type };
    isLarge ||= data.isCut;
    if (at === undefined) [end, isPast] = [data.moment, data.isPast];
    else if (!isPast) end = now();
    time.show(at, end, isPast);
    showMenu(type);
    const hasGrown = !bbox && data.spots.length > extent.length;
    if (hasGrown) extent = data.spots;
    if (hasGrown && !view) aim();
    draw(isOtherType || hasGrown);
    map.element.ariaBusy = null;
    return data.isCut && !bbox
      ? 0
      : Math.max(at ? PAST_REFRESH : REFRESH, Math.min(LONGEST_REST, REST * (performance.now() - started)));
  }

  /** @param {string | undefined} type */
  function showMenu(type = BY_NODE) {
    patch(menu, ...menuEntries(type));
    if (menu.value !== type) menu.value = type;
  }
  menu.addEventListener("change", () => {
    location.hash = linkWith(
      menu.value === BY_NODE ? { by: "node", type: null, at: null } : { by: null, type: menu.value },
    );
  });

  const settled = new AbortController();
  repeat(AbortSignal.any([life, settled.signal]), REFRESH, async () => {
    const { tiles, credit } = await get("dashboard/map.json", {}, life);
    if (tiles) map.useTiles(tiles, credit);
    settled.abort();
  });

  /** @param {string} name @param {Roster} state */
  function onEvent(name, state) {
    if (name !== "state") return;
    assignLooks(state.members);
    roster = state;
    draw();
  }

  map.element.append(legend);
  const side = card("In view", count, panel, notes);
  const body = h(
    "div",
    { class: "map" },
    h("section", { class: "card", "aria-label": "Map" }, map.element, time.element),
    side,
  );
  const heading = h("div", { class: "toolbar" }, h("h1", {}, "Map"), menu, units.element);
  /** @type {string | null} */
  let shownUnits = null;
  return {
    element: h("div", { class: "stack" }, welcomeWhileEmpty(life), heading, problem.element, body),
    show(options, signal) {
      const type = options.get("by") === "node" ? undefined : options.get("type") ?? USUAL_TYPES[0];
      const asked = Date.parse(options.get("at") ?? "");
      const at = type && !Number.isNaN(asked) ? asked : undefined;
      units.show();
      showMenu(type);
      time.element.hidden = !type;
      time.show(at, end, isPast);
      const [isOtherView, isOtherUnit] = [options.get("view") !== view, options.get("units") !== shownUnits];
      [view, shownUnits] = [options.get("view"), options.get("units")];
      if (isOtherView) aim();
      draw(isOtherView || isOtherUnit);
      map.element.ariaBusy = "true";
      refresh = repeat(signal, REFRESH, () => load(type, at, signal), problem.report);
      if (!type) follow({ path: "v1/cluster/events", timeout: 10 * SECOND, onOpen() {}, onEvent }, signal);
    },
  };
}
