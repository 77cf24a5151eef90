// Whether a station is still reporting.

import { now } from "./api.js";
import { h } from "./dom.js";
import { MINUTE } from "./format.js";

const SILENT_AFTER = 15 * MINUTE;
/** The node's own allowance for a station's clock. */
const MOST_AHEAD = 5 * MINUTE;

/** @param {number} time */
export const isRecent = (time) => time > now() - SILENT_AFTER && time <= now() + MOST_AHEAD;

/** The time of the newest reading, passing over those in the future unless there is no other. @param {Current} current */
export function newest(current) {
  const times = Object.values(current).flatMap((reading) => (reading ? Date.parse(reading.time) : []));
  const past = times.filter((time) => time <= now() + MOST_AHEAD);
  return times.length ? Math.max(...(past.length ? past : times)) : undefined;
}

/** @type {(station: Station, current: Current) => [label: string, tone: string, meaning: string]} */
function judge({ error, lastSeen }, current) {
  const time = newest(current);
  if (error) return ["Damaged", "bad", error];
  if (time === undefined) return ["No readings", "", "It has no readings yet."];
  if (!lastSeen || !isRecent(Date.parse(lastSeen)))
    return ["Silent", "warn", "Nothing new has arrived for 15 minutes."];
  if (isRecent(time)) return ["Reporting", "good", "Its readings are up to date."];
  return time < now()
    ? ["Past data", "", "Readings arrived lately, but are dated more than 15 minutes ago."]
    : ["Dated ahead", "warn", "Its readings are dated in the future: check its clock."];
}

/** @param {Station} station @param {Current} current */
export function freshness(station, current) {
  const [label, tone, title] = judge(station, current);
  return h("span", { class: `state ${tone}`, title }, label);
}
