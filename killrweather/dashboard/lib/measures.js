// The types of reading. The node says which there are, with their units and kinds; this adds names and colours.

import { get } from "./api.js";

/**
 * In the order shown: each type's label, and its tint in the style sheet. A third entry marks those that vary smoothly
 * over the land, so that the map may blend them between stations.
 * @type {Record<string, [label: string, tint: string, isField?: true] | undefined>}
 */
const LOOKS = Object.setPrototypeOf({
  temperature: ["Temperature", "heat", true],
  feelslike: ["Feels like", "heat", true],
  dewpoint: ["Dew point", "water", true],
  humidity: ["Humidity", "water", true],
  pressure: ["Pressure", "weight", true],
  stationpressure: ["Station pressure", "weight"],
  windspeed: ["Wind", "air", true],
  windgust: ["Gust", "air", true],
  windlull: ["Lull", "air"],
  winddirection: ["Wind direction", "air"],
  gustdirection: ["Gust direction", "air"],
  precipitation: ["Rain", "water", true],
  raincounter: ["Rain counter", "water"],
  rainrate: ["Rain rate", "water"],
  snowdepth: ["Snow depth", "water"],
  skycondition: ["Cloud", "muted", true],
  solarradiation: ["Sunshine", "sun", true],
  uvindex: ["UV index", "sun", true],
  illuminance: ["Light", "sun"],
  temperaturemax: ["High temperature", "heat", true],
  temperaturemin: ["Low temperature", "heat", true],
  heatindex: ["Heat index", "heat", true],
  windchill: ["Wind chill", "heat", true],
  apparenttemperature: ["Apparent temperature", "heat", true],
  wetbulb: ["Wet bulb", "heat", true],
  indoortemperature: ["Indoor temperature", "heat"],
  indoorhumidity: ["Indoor humidity", "water"],
  soiltemperature: ["Soil temperature", "heat"],
  soilmoisture: ["Soil moisture", "water"],
  soiltension: ["Soil tension", "weight"],
  leafwetness: ["Leaf wetness", "water"],
  evapotranspiration: ["Evapotranspiration", "water"],
  pm1: ["PM1", "weight"],
  pm25: ["PM2.5", "weight"],
  pm10: ["PM10", "weight"],
  co2: ["CO₂", "weight"],
  lightning: ["Lightning", "sun"],
  lightningcounter: ["Lightning counter", "sun"],
  lightningdistance: ["Lightning distance", "sun"],
  batteryvoltage: ["Battery", "muted"],
}, null);
const ORDER = Object.keys(LOOKS);

/** @type {Map<string, TypeDefinition>} By name. */
const definitions = new Map();

/** A further sensor has its channel after a dot: `temperature.2`. @param {string} type */
const baseOf = (type) => type.split(".")[0];

/** Makes sure that the units and kinds of these types are known. Users can add types at any time. @param {string[]} types @param {AbortSignal} signal */
export async function learnTypes(types, signal) {
  if (definitions.size && types.every((type) => definitions.has(baseOf(type)))) return;
  /** @type {{types: TypeDefinition[]}} */
  const reply = await get("v1/types", {}, signal);
  for (const definition of reply.types) definitions.set(definition.name, definition);
}

export const knownTypes = () => [...definitions.keys()];

/** @param {string} type */
export function measureOf(type) {
  const [base, channel] = type.split(".");
  const [label, tint, isField = false] = LOOKS[base] ?? [base, "weight"];
  const { unit = "", kind = "gauge" } = definitions.get(base) ?? {};
  return {
    label: channel ? `${label} ${channel}` : label,
    tint,
    unit,
    kind,
    isField: isField && !channel,
    /** Its readings are added up, not averaged. */
    isTotal: kind === "amount" || kind === "counter",
  };
}

/** The types that can tell of it, the best first. Stations report rain as amounts or on a counter. @param {string} type */
export const sourcesOf = (type) => (type === "precipitation" ? [type, "raincounter"] : [type]);

/** The main sensors first, then the further channels and users' own types. @param {string[]} types */
export function inOrder(types) {
  /** @param {string} type */
  const rank = (type) =>
    (LOOKS[baseOf(type)] ? ORDER.indexOf(baseOf(type)) : 2 * ORDER.length) + (type.includes(".") ? ORDER.length : 0);
  return types.toSorted((a, b) => rank(a) - rank(b) || a.localeCompare(b, "en", { numeric: true }));
}

export const POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split(" ");

/** The index into POINTS. @param {number} degrees */
export const pointOf = (degrees) => Math.round((((degrees % 360) + 360) % 360) / 22.5) % POINTS.length;
