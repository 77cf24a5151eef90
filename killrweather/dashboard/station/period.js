// Which stretch of time a station's charts show, and how finely.

import { get, now } from "../lib/api.js";
import { DAY, HOUR, MINUTE, SECOND, YEAR } from "../lib/format.js";

/** @typedef {{every: string, length: number, words: string}} Step */

/** @type {Step[]} */
const STEPS = [
  { every: "10s", length: 10 * SECOND, words: "10 seconds" },
  { every: "1m", length: MINUTE, words: "a minute" },
  { every: "10m", length: 10 * MINUTE, words: "10 minutes" },
  { every: "30m", length: 30 * MINUTE, words: "30 minutes" },
  { every: "hour", length: HOUR, words: "an hour" },
  { every: "3h", length: 3 * HOUR, words: "3 hours" },
  { every: "6h", length: 6 * HOUR, words: "6 hours" },
  { every: "day", length: DAY, words: "a day" },
  { every: "week", length: 7 * DAY, words: "a week" },
  { every: "month", length: YEAR / 12, words: "a month" },
  { every: "year", length: YEAR, words: "a year" },
];

/** Few enough that each bucket holds several readings, and so has a low and a high. */
const MOST_SHORT_BUCKETS = 100;
const MOST_LONG_BUCKETS = 750;
/** Enough for a year of hours. */
const MOST_WIND_BUCKETS = 9000;
/** The usual span of a mean wind. */
const WIND_MEAN = 10 * MINUTE;
const SHORTEST_PERIOD = 2 * MINUTE;

export const RANGES = [
  { name: "hour", label: "Hour", length: HOUR },
  { name: "day", label: "Day", length: DAY },
  { name: "week", label: "Week", length: 7 * DAY },
  { name: "month", label: "Month", length: 30 * DAY },
  { name: "year", label: "Year", length: YEAR },
  { name: "all", label: "All", length: Infinity },
];

/** @param {URLSearchParams} options */
export const rangeOf = (options) => RANGES.find(({ name }) => name === options.get("range")) ?? RANGES[1];

/** @param {(step: Step) => boolean} fits */
const finest = (fits) => STEPS.find(fits) ?? STEPS[STEPS.length - 1];

/** @param {Period} period */
export const chartStep = ({ from, to }) =>
  finest(({ length }) => (to - from) / length <= (length < DAY ? MOST_SHORT_BUCKETS : MOST_LONG_BUCKETS));

/** @param {Period} period */
export function windStep(period) {
  const shortest = Math.min(WIND_MEAN, chartStep(period).length);
  return finest(({ length }) => length >= shortest && (period.to - period.from) / length <= MOST_WIND_BUCKETS);
}

/** Long periods change slowly and cost more. @param {Period} period */
export const refreshInterval = (period) => Math.max(5 * SECOND, Math.min(5 * MINUTE, chartStep(period).length / 30));

/**
 * The range ends at `until` if the URL gives one, else now, or at the last reading of a station that has stopped.
 * @param {string} id @param {URLSearchParams} options @param {number} newest @param {boolean} isLive
 * @param {AbortSignal} signal
 */
export async function boundsOf(id, options, newest, isLive, signal) {
  const { length } = rangeOf(options);
  const end = (isLive ? Math.max(now(), newest) : newest) + 1;
  const until = Date.parse(options.get("until") ?? "");
  const to = length < Infinity && until < end ? until : end;
  const { readings } = await get(`v1/stations/${id}/readings`, { limit: 1 }, signal);
  // Rain belongs to the time before its reading, so everything begins just before the first.
  const start = (readings.length ? Date.parse(readings[0].time) : newest) - 1;
  const from = length < Infinity ? to - length : Math.min(start, to - SHORTEST_PERIOD);
  return { from, to, start, end, isAnchored: to === end && !isLive };
}
