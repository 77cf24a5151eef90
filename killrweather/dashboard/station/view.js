// One station: what and where it is, its live values, its history, climate and records, and its last upload.

import { ApiError, get, now } from "../lib/api.js";
import { h, patch, problemNotice } from "../lib/dom.js";
import { follow } from "../lib/events.js";
import { quality } from "../lib/flags.js";
import { degrees, knownZone, MINUTE, number, SECOND } from "../lib/format.js";
import { freshness, holdsAt, newest } from "../lib/freshness.js";
import { learnTypes } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { choices, link, linkWith } from "../lib/route.js";
import { unitChoices } from "../lib/units.js";
import { climateSection } from "./climate.js";
import { conditions } from "./conditions.js";
import { historySection } from "./history.js";
import { recordsSection } from "./records.js";
import { lastUpload } from "./upload.js";

/** Live readings prompt a refresh at once. This one catches what they do not tell, such as a new name. */
const REFRESH = 10 * SECOND;

/** @param {Station} station */
function facts({ id, name, latitude, longitude, elevation, timezone, home, shard, node }) {
  return [
    name && `Station ${id}`,
    typeof latitude === "number" &&
    typeof longitude === "number" &&
    `${degrees(latitude, "NS", 2)}, ${degrees(longitude, "EW", 2)}`,
    typeof elevation === "number" && `${number(elevation)} m`,
    timezone,
    home && `Home: ${home}`,
    h("a", { href: link("/cluster", { shard: String(shard) }) }, `Shard ${shard}${node ? ` on ${node}` : ""}`),
  ].map((fact) => fact && h("span", {}, fact));
}

/** @param {string} id @param {AbortSignal} life @returns {View} */
export function stationView(id, life) {
  document.title = `Station ${id} · KillrWeather`;
  const problem = problemNotice();
  const title = h("h1", {}, `Station ${id}`);
  const about = h("p", { class: "row muted facts" });
  const units = unitChoices();
  const qualities = h("div");
  const absence = h("p", { class: "card muted", hidden: true });
  const tiles = h("dl", { class: "tiles conditions", "aria-label": "Current values" });
  const upload = h("div");
  /** @type {StationState | undefined} */
  let known;
  const sections = [
    { name: null, label: "History", ...historySection(id, () => known, () => refresh(), life) },
    { name: "climate", label: "Climate", ...climateSection(id, () => known, life) },
    { name: "records", label: "Records", ...recordsSection(id, () => known) },
  ];
  const tabs = h("nav", { class: "tabs", "aria-label": "Parts of this station's page" });
  const toolbar = h("div", { class: "toolbar" }, tabs);
  const past = h("section", { class: "stack past", hidden: true }, toolbar);
  let refreshSection = () => {};

  function draw() {
    const { station, current = {} } = known ?? {};
    const name = station?.name || `Station ${id}`;
    document.title = `${name} · KillrWeather`;
    patch(title, h("bdi", {}, name));
    patch(about, ...(station ? [freshness(station, current), ...facts(station)] : []));
    patch(tiles, ...(known ? conditions(known, knownZone(station?.timezone)) : []));
    patch(upload, station && lastUpload(station));
    past.hidden = tiles.hidden = newest(current) === undefined;
  }

  /** What the tabs depend on, apart from the passing of time. */
  function outline() {
    const last = newest(known?.current ?? {}) ?? 0;
    return [
      Object.keys(known?.current ?? {}),
      known?.station.timezone,
      holdsAt(now(), last, known?.station.interval) || last,
    ].join();
  }

  async function load() {
    const before = outline();
    try {
      const [entry, network, checked] = await Promise.all([
        get(`v1/stations/${id}`, {}, life),
        // This route also tells its usual interval, and whether it is silent.
        get("v1/network/current", { station: id, quality: "all" }, life),
        get(`v1/stations/${id}/current`, { quality: "checked" }, life),
      ]);
      const { readings = {}, ...station } = { ...entry, ...network.stations[0] };
      await learnTypes(Object.keys(readings), life);
      known = { station, current: readings, checked: checked.readings, derived: checked.derived };
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) throw error;
      known = undefined;
    }
    draw();
    absence.hidden = !tiles.hidden;
    patch(
      absence,
      `${
        known ? "This station has no readings yet" : `There is no station ${id}`
      }. Its first reading will show here as it arrives.`,
    );
    if (outline() !== before) refreshSection();
  }

  // A live reading may be late or dated ahead, so it only prompts the node to say what is current.
  const refresh = repeat(life, REFRESH, load, problem.report);
  follow({ path: "v1/live", query: { station: id }, timeout: MINUTE, onOpen: refresh, onEvent: refresh }, life);

  const heading = h(
    "div",
    { class: "toolbar" },
    h("div", { class: "heading" }, title, about),
    qualities,
    units.element,
  );
  return {
    element: h("div", { class: "stack" }, heading, problem.element, absence, tiles, past, upload),
    show(options, signal) {
      units.show();
      patch(
        qualities,
        choices("Readings", [
          { text: "Checked", changes: { quality: null }, chosen: quality() === "checked" },
          { text: "As sent", changes: { quality: "all" }, chosen: quality() === "all" },
        ]),
      );
      draw();
      const open = sections.find(({ name }) => name === options.get("tab")) ?? sections[0];
      /** @param {(typeof sections)[number]} section */
      const tab = (section) =>
        h("a", { href: linkWith({ tab: section.name }), "aria-current": section === open && "page" }, section.label);
      patch(tabs, ...sections.map(tab));
      // The tabs stay in place, so that the one just chosen keeps the focus.
      if (!open.element.isConnected) {
        for (const { controls, element } of sections) [...controls, element].forEach((part) => part.remove());
        toolbar.append(...open.controls);
        past.append(open.element);
      }
      refreshSection = open.show(options, signal);
    },
  };
}
