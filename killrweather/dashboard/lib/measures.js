// The types of reading: their names, and their values in metric or US units.

import { number } from "./format.js";
import { choices, route } from "./route.js";

/** @typedef {{symbol: string, digits: number, size?: number, zero?: number}} Unit `size` is in the metric unit. */

/** @type {Record<string, Unit[]>} Metric, then US where it differs. */
const UNITS = {
  heat: [
    { symbol: "°C", digits: 1 },
    { symbol: "°F", digits: 1, size: 5 / 9, zero: 32 },
  ],
  pressure: [
    { symbol: "hPa", digits: 1 },
    { symbol: "inHg", digits: 2, size: 33.863886 },
  ],
  speed: [
    { symbol: "m/s", digits: 1 },
    { symbol: "mph", digits: 1, size: 0.44704 },
  ],
  depth: [
    { symbol: "mm", digits: 1 },
    { symbol: "in", digits: 2, size: 25.4 },
  ],
};

/** @type {Record<string, {label: string, units: Unit[]}>} */
export const MEASURES = {
  temperature: { label: "Temperature", units: UNITS.heat },
  dewpoint: { label: "Dew point", units: UNITS.heat },
  humidity: { label: "Humidity", units: [{ symbol: "%", digits: 0 }] },
  pressure: { label: "Pressure", units: UNITS.pressure },
  stationpressure: { label: "Station pressure", units: UNITS.pressure },
  windspeed: { label: "Wind", units: UNITS.speed },
  windgust: { label: "Gust", units: UNITS.speed },
  winddirection: { label: "Wind direction", units: [{ symbol: "°", digits: 0 }] },
  precipitation: { label: "Rain", units: UNITS.depth },
  raincounter: { label: "Rain counter", units: UNITS.depth },
  skycondition: { label: "Cloud", units: [{ symbol: "oktas", digits: 0 }] },
  solarradiation: { label: "Sunshine", units: [{ symbol: "W/m²", digits: 0 }] },
  uvindex: { label: "UV index", units: [{ symbol: "", digits: 1 }] },
};

export const POINTS = "N NNE NE ENE E ESE SE SSE S SSW SW WSW W WNW NW NNW".split(" ");

const inUsUnits = () => route().options.get("units") === "us";

/** The unit that the URL asks for. @param {string} type */
export function unitOf(type) {
  const [metric, us = metric] = MEASURES[type].units;
  const { symbol, digits, size = 1, zero = 0 } = inUsUnits() ? us : metric;
  /** @param {number} stored */
  const convert = (stored) => stored / size + zero;
  /** @param {number} stored */
  const figure = (stored) => number(convert(stored), digits, false);
  /** @param {number} stored */
  const text = (stored) => figure(stored) + (symbol.length > 1 ? ` ${symbol}` : symbol);
  return { symbol, convert, figure, text };
}

/** The index into POINTS. @param {number} degrees */
export const pointOf = (degrees) => Math.round((((degrees % 360) + 360) % 360) / 22.5) % POINTS.length;

export function unitChoices() {
  return choices("Units", [
    { text: "Metric", changes: { units: null }, chosen: !inUsUnits() },
    { text: "US", changes: { units: "us" }, chosen: inUsUnits() },
  ]);
}
