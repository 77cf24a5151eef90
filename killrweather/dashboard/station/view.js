// One station: what and where it is, its live values, its history and its last upload.

import { ApiError, get } from "../lib/api.js";
import { h, patch, problemNotice } from "../lib/dom.js";
import { follow } from "../lib/events.js";
import { MINUTE, SECOND, knownZone, number } from "../lib/format.js";
import { freshness, isRecent, newest } from "../lib/freshness.js";
import { unitChoices } from "../lib/measures.js";
import { repeat } from "../lib/repeat.js";
import { link } from "../lib/route.js";
import { conditions } from "./conditions.js";
import { historySection } from "./history.js";
import { lastUpload } from "./upload.js";

/** Live readings prompt a refresh at once. This one catches what they do not tell, such as a new name. */
const REFRESH = 10 * SECOND;

/** @param {Station} station */
function facts({ id, name, latitude, longitude, elevation, timezone, shard, node }) {
  /** @param {number} angle @param {string} sides */
  const degrees = (angle, sides) => `${number(Math.abs(angle), 2)}° ${sides[angle < 0 ? 1 : 0]}`;
  return [
    name && `Station ${id}`,
    typeof latitude === "number" &&
      typeof longitude === "number" &&
      `${degrees(latitude, "NS")}, ${degrees(longitude, "EW")}`,
    typeof elevation === "number" && `${number(elevation)} m`,
    timezone,
    h("a", { href: link("/", { shard: String(shard) }) }, `Shard ${shard}${node ? ` on ${node}` : ""}`),
  ].map((fact) => fact && h("span", {}, fact));
}

/** @param {string} id @param {AbortSignal} life @returns {View} */
export function stationView(id, life) {
  document.title = `Station ${id} · KillrWeather`;
  const problem = problemNotice();
  const title = h("h1", {}, `Station ${id}`);
  const about = h("p", { class: "row muted facts" });
  const units = h("div");
  const absence = h("p", { class: "card muted", hidden: true });
  const tiles = h("dl", { class: "tiles conditions", "aria-label": "Current values" });
  const upload = h("div");
  /** @type {{station: Station, current: Current} | undefined} */
  let known;
  const history = historySection(id, () => known, life);
  let refreshHistory = () => {};

  function draw() {
    const { station, current = {} } = known ?? {};
    const name = station?.name || `Station ${id}`;
    document.title = `${name} · KillrWeather`;
    patch(title, h("bdi", {}, name));
    patch(about, ...(station ? [freshness(station, current), ...facts(station)] : []));
    patch(tiles, ...conditions(current, knownZone(station?.timezone)));
    patch(upload, station && lastUpload(station));
    history.element.hidden = tiles.hidden = newest(current) === undefined;
  }

  /** What the charts depend on, apart from the passing of time. */
  function outline() {
    const last = newest(known?.current ?? {}) ?? 0;
    return [Object.keys(known?.current ?? {}), known?.station.timezone, isRecent(last) || last].join();
  }

  async function load() {
    const before = outline();
    try {
      const [station, { readings }] = await Promise.all(
        ["", "/current"].map((part) => get(`v1/stations/${id}${part}`, {}, life)),
      );
      known = { station, current: readings };
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) throw error;
      known = undefined;
    }
    draw();
    absence.hidden = !tiles.hidden;
    patch(
      absence,
      `${known ? "This station has no readings yet" : `There is no station ${id}`}. Its first reading will show here as it arrives.`,
    );
    if (outline() !== before) refreshHistory();
  }

  // A live reading may be late or dated ahead, so it only prompts the node to say what is current.
  const refresh = repeat(life, REFRESH, load, problem.report);
  follow({ path: "v1/live", query: { station: id }, patience: MINUTE, onOpen: refresh, onEvent: refresh }, life);

  const heading = h("div", { class: "toolbar" }, h("div", { class: "heading" }, title, about), units);
  return {
    element: h("div", { class: "stack" }, heading, problem.element, absence, tiles, history.element, upload),
    show(options, signal) {
      patch(units, unitChoices());
      draw();
      refreshHistory = history.show(options, signal);
    },
  };
}
