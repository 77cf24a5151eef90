// Whether a station is still reporting, and whether a reading still tells how things are.

import { now } from "./api.js";
import { h } from "./dom.js";
import { DAY, MINUTE, SECOND } from "./format.js";

/** A reading holds for this many of its station's usual intervals, and at least for that long. With no interval, for a day. */
const [INTERVALS_HELD, LEAST_HELD] = [3, 15 * MINUTE];
/** The node's own allowance for a station's clock. */
const MOST_AHEAD = 5 * MINUTE;

/** @param {number} moment @param {number} time The reading's. @param {number | null} [interval] The station's usual one, in seconds. */
export const holdsAt = (moment, time, interval) =>
  time > moment - (interval ? Math.max(LEAST_HELD, INTERVALS_HELD * interval * SECOND) : DAY) &&
  time <= moment + MOST_AHEAD;

/** The time of the newest reading, passing over those in the future unless there is no other. @param {Current} current */
export function newest(current) {
  const times = Object.values(current).flatMap((reading) => (reading ? Date.parse(reading.time) : []));
  const past = times.filter((time) => time <= now() + MOST_AHEAD);
  return times.length ? Math.max(...(past.length ? past : times)) : undefined;
}

/** @type {(station: Liveness, current: Current) => [label: string, tone: string, meaning: string]} */
function judge({ error, silent }, current) {
  const time = newest(current);
  if (error) return ["Damaged", "bad", error];
  if (time === undefined) return ["No readings", "", "It has no readings yet."];
  if (time > now() + MOST_AHEAD) {
    return ["Dated ahead", "warn", "Its readings are dated in the future: check its clock."];
  }
  return silent
    ? ["Silent", "warn", "It has missed three of its usual readings."]
    : ["Reporting", "good", "Its readings are up to date."];
}

/** @param {Liveness} station @param {Current} current */
export function freshness(station, current) {
  const [label, tone, title] = judge(station, current);
  return h("span", { class: `state ${tone}`, title }, label);
}
