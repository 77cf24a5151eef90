// Fetches a station's summaries, and lays them out for a chart.

import { get } from "../lib/api.js";
import { quality } from "../lib/flags.js";
import { HOUR } from "../lib/format.js";

/** A station that reports less often than this is drawn as dots. */
const LONGEST_RHYTHM = HOUR;
/** Of the browser's six connections, this leaves some for the live values and the heartbeat. */
const MOST_AT_ONCE = 3;

/**
 * @param {string} id @param {Period} period @param {AbortSignal} signal
 * @returns {(type: string, every: string, fields: string, derive?: boolean) => Promise<Bucket[]>}
 */
export function summaries(id, { from, to, zone }, signal) {
  /** @type {Promise<unknown>[]} */
  const asked = [];
  return async (type, every, fields, derive) => {
    const query = {
      type,
      every,
      fields,
      from,
      to,
      precision: "ms",
      tz: zone,
      quality: quality(),
      derive: derive ? "true" : null,
    };
    const turn = asked.at(-MOST_AT_ONCE) ?? Promise.resolve();
    const reply = turn.then(() => get(`v1/stations/${id}/summary`, query, signal));
    asked.push(reply);
    /** @type {{buckets: (Omit<Bucket, "start" | "end"> & {start: string, end: string})[]}} */
    const { buckets } = await reply;
    return buckets.map((bucket) => ({ ...bucket, start: Date.parse(bucket.start), end: Date.parse(bucket.end) }));
  };
}

/**
 * The time of each bucket, and an empty slot wherever the line must break: at empty buckets, unless they are only
 * the pauses of a station whose usual interval is longer than a bucket.
 * @param {Bucket[]} buckets @param {Period} period @returns {{time: number, bucket?: Bucket}[]}
 */
export function withGaps(buckets, { from, to }) {
  const intervals = buckets.slice(1).map((bucket, before) => bucket.start - buckets[before].start);
  const usual = Math.min(intervals.sort((a, b) => a - b)[(intervals.length - 1) >> 1] ?? 0, LONGEST_RHYTHM);
  return buckets.flatMap((bucket, index) => {
    const before = buckets[index - 1];
    const slot = { time: (Math.max(bucket.start, from) + Math.min(bucket.end, to)) / 2, bucket };
    const isGap = before && bucket.start > before.end && bucket.start - before.start > 1.5 * usual;
    return isGap ? [{ time: (before.end + bucket.start) / 2 }, slot] : [slot];
  });
}

/**
 * Gives each slot the flag that touches it. A flag whose readings were left out gets an
 * empty slot, so that its reason can be read too.
 * @param {ReturnType<typeof withGaps>} slots @param {Flag[]} flags @param {Period} period
 * @returns {{time: number, bucket?: Bucket, flag?: Flag}[]}
 */
export function withFlags(slots, flags, { from, to }) {
  const flagged = slots.map((slot) => {
    const { start = slot.time, end = slot.time + 1 } = slot.bucket ?? {};
    return { ...slot, flag: flags.find(({ first, last }) => first < end && last >= start) };
  });
  const added = flags.flatMap((flag) => {
    const time = (Math.max(flag.first, from) + Math.min(flag.last, to)) / 2;
    const isCovered = slots.some(({ bucket }) => bucket && bucket.start <= time && time < bucket.end);
    return isCovered || flagged.some((slot) => slot.flag === flag && !slot.bucket) ? [] : { time, flag };
  });
  return [...flagged, ...added].sort((a, b) => a.time - b.time);
}
