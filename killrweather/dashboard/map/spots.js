// Fetches the stations for the map, each with its value at the moment shown.

import { get, now } from "../lib/api.js";
import { DAY } from "../lib/format.js";
import { holdsAt } from "../lib/freshness.js";
import { learnTypes, measureOf, sourcesOf } from "../lib/measures.js";
import { project } from "./camera.js";

/** A larger network is fetched only where the map looks. */
export const MOST_SPOTS = 30_000;
/** Rain and other amounts are totalled over this long. */
const TOTAL_PERIOD = DAY;
/** In seconds. A station may have reported less often in the past, so past readings hold as if it were this at least. */
const LEAST_PAST_INTERVAL = 1800;
const WIND = ["windspeed", "winddirection"];

/**
 * Each station's total, from the first of the types that it has readings of.
 * @param {string[]} types @param {number} time @param {string | undefined} bbox @param {AbortSignal} signal
 */
async function fetchTotals(types, time, bbox, signal) {
  /** @type {Map<string, number>} */
  const totals = new Map();
  const period = { from: time - TOTAL_PERIOD, to: time, precision: "ms" };
  for (const type of types) {
    const query = { type, per: "station", fields: "sum", bbox, limit: MOST_SPOTS, ...period };
    /** @type {{stations: {id: string, buckets: {sum: number | null}[]}[]}} */
    const { stations } = await get("v1/network/summary", query, signal);
    for (const { id, buckets: [bucket] } of stations) {
      if (typeof bucket?.sum === "number" && !totals.has(id)) totals.set(id, bucket.sum);
    }
  }
  return totals;
}

/**
 * @param {object} wanted
 * @param {string} [wanted.type] Without one, every station is fetched, for its shard.
 * @param {number} [wanted.at] Without it the time is now or, if no station has a recent reading, that of the last.
 * @param {string} [wanted.bbox]
 * @param {AbortSignal} signal
 */
export async function fetchSpots({ type, at, bbox }, signal) {
  await learnTypes(type ? [type] : [], signal);
  const sources = type ? sourcesOf(type) : [];
  const choice = type
    ? { type: [...new Set([...sources, ...WIND])].join(), at: at && new Date(at).toISOString() }
    // No reading is this new, which keeps the reply small.
    : { within: "1s", at: "9000-01-01T00:00:00Z" };
  /** @type {{stations: NetworkStation[], next: string | null}} */
  const { stations, next } = await get("v1/network/current", { ...choice, bbox, limit: MOST_SPOTS }, signal);

  for (const station of at ? stations : []) station.interval &&= Math.max(station.interval, LEAST_PAST_INTERVAL);
  const found = stations.flatMap((station) => {
    const readings = sources.flatMap((source) => station.readings[source] ?? []);
    const reading = readings.sort((a, b) => Date.parse(b.time) - Date.parse(a.time)).at(0);
    return reading || !type ? { station, value: reading?.value, time: reading && Date.parse(reading.time) } : [];
  });
  const isLive = found.some(({ station, time }) => time && holdsAt(now(), time, station.interval));
  const last = found.reduce((last, { time = -Infinity }) => (time <= now() ? Math.max(last, time) : last), -Infinity);
  const isPast = at === undefined && !isLive && last > -Infinity;
  const moment = at ?? (isPast ? last : now());
  const totals = type && measureOf(type).isTotal ? await fetchTotals(sources, moment, bbox, signal) : undefined;

  /** @type {Spot[]} */
  const spots = found.flatMap(
    ({ station: { id, name, latitude, longitude, shard, interval, readings }, value, time }) => {
      if (typeof latitude !== "number" || typeof longitude !== "number") return [];
      const [speed, from] = WIND.map((type) => readings[type]).map((reading) =>
        reading && holdsAt(moment, Date.parse(reading.time), interval) ? reading.value : undefined
      );
      const holds = time !== undefined && holdsAt(moment, time, interval);
      return {
        id,
        name: name || `Station ${id}`,
        ...project(latitude, longitude),
        shard,
        time,
        value: totals ? totals.get(id) : holds ? value : undefined,
        wind: speed !== undefined && from !== undefined ? { speed, from } : undefined,
      };
    },
  );
  return { spots, moment, isPast, unplaced: found.length - spots.length, isCut: next !== null };
}
