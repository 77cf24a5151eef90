// The units that values are shown in. The URL's `units` names them as the API's does: `us`, or a list such as
// `km/h,inHg`. The last choice is remembered on the device, for a visit whose URL names none.

import { ifStorageAllowed } from "./api.js";
import { h, patch } from "./dom.js";
import { number } from "./format.js";
import { measureOf } from "./measures.js";
import { choices, linkWith, route } from "./route.js";

/** @typedef {{symbol: string, digits: number, size?: number, zero?: number}} Unit `size` is in the stored unit. */

const KEY = "killrweather.units";

/** Each quantity's units: the stored one, the US one, and any others. @type {Record<string, Unit[]>} */
const QUANTITIES = {
  Temperature: [{ symbol: "°C", digits: 1 }, { symbol: "°F", digits: 1, size: 5 / 9, zero: 32 }],
  Wind: [
    { symbol: "m/s", digits: 1 },
    { symbol: "mph", digits: 1, size: 0.44704 },
    { symbol: "km/h", digits: 1, size: 1 / 3.6 },
    { symbol: "kn", digits: 1, size: 1852 / 3600 },
  ],
  Pressure: [
    { symbol: "hPa", digits: 1 },
    { symbol: "inHg", digits: 2, size: 33.863886 },
    { symbol: "mmHg", digits: 1, size: 1.333224 },
    { symbol: "kPa", digits: 2, size: 10 },
  ],
  Rain: [{ symbol: "mm", digits: 1 }, { symbol: "in", digits: 2, size: 25.4 }],
  Distance: [{ symbol: "km", digits: 0 }, { symbol: "mi", digits: 0, size: 1.609344 }],
};

/** The decimals of the units that are never converted. Any other, which a user has named, gets two. */
const DIGITS = new Map([
  ...["%", "°", "oktas", "W/m²", "lux", "ppm", "strikes", "kPa"].map((symbol) => /** @type {const} */ ([symbol, 0])),
  ["index", 1],
  ["µg/m³", 1],
]);

/** @param {Unit[]} units */
function chosenOf(units) {
  const names = route().options.get("units")?.split(",") ?? [];
  return units.find(({ symbol }) => names.includes(symbol)) ?? units[names.includes("us") ? 1 : 0];
}

/** @param {string} stored @returns {Unit} */
function shownFor(stored) {
  if (stored === "mm/h") {
    const depth = chosenOf(QUANTITIES.Rain);
    return { ...depth, symbol: `${depth.symbol}/h` };
  }
  const units = Object.values(QUANTITIES).find(([{ symbol }]) => symbol === stored);
  return units ? chosenOf(units) : { symbol: stored === "index" ? "" : stored, digits: DIGITS.get(stored) ?? 2 };
}

/** The unit that the URL asks for. @param {string} type */
export function unitOf(type) {
  const { symbol, digits, size = 1, zero = 0 } = shownFor(measureOf(type).unit);
  /** @param {number} stored */
  const convert = (stored) => stored / size + zero;
  /** @param {number} stored */
  const figure = (stored) => number(convert(stored), digits, false);
  /** @param {number} stored */
  const text = (stored) => figure(stored) + (/^[%°]?$/.test(symbol) ? symbol : ` ${symbol}`);
  return { symbol, digits, size, convert, figure, text };
}

/** The long and the short unit of a scale bar. */
export const distanceUnit = () =>
  chosenOf(QUANTITIES.Distance).size
    ? [{ symbol: "mi", metres: 1609.344 }, { symbol: "ft", metres: 0.3048 }]
    : [{ symbol: "km", metres: 1000 }, { symbol: "m", metres: 1 }];

/** @param {string | null} units */
const remember = (units) =>
  ifStorageAllowed(() => (units ? localStorage.setItem(KEY, units) : localStorage.removeItem(KEY)));

/** Puts the remembered choice into the URL, unless it has one of its own. */
export function recallUnits() {
  const units = ifStorageAllowed(() => localStorage.getItem(KEY));
  if (units && !route().options.has("units")) history.replaceState(null, "", linkWith({ units }));
}

/** Links to metric and US units, and a menu to mix them. Call `show` whenever the URL has changed. */
export function unitChoices() {
  const systems = h("div");
  systems.addEventListener("click", ({ target }) => {
    if (target instanceof HTMLAnchorElement) remember(new URLSearchParams(target.hash.split("?")[1]).get("units"));
  });
  const menus = Object.entries(QUANTITIES).map(([label, units]) => ({
    label,
    units,
    menu: h("select", { "aria-label": `${label} unit` }, ...units.map(({ symbol }) => h("option", {}, symbol))),
  }));
  const mix = h("div", { class: "card" }, ...menus.map(({ label, menu }) => h("label", {}, label, menu)));
  mix.addEventListener("change", () => {
    const others = menus.filter(({ menu }) => menu.selectedIndex > 0).map(({ menu }) => menu.value);
    const units = menus.every(({ menu }) => menu.selectedIndex === 1) ? "us" : others.join();
    remember(units);
    location.replace(linkWith({ units }));
  });
  const summary = h("summary", { class: "button", "aria-label": "Mix units", title: "Mix units" }, "⋯");
  const details = h("details", {}, summary, mix);
  details.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    details.open = false;
    summary.focus();
  });

  function show() {
    const units = route().options.get("units");
    patch(
      systems,
      choices("Units", [
        { text: "Metric", changes: { units: null }, chosen: !units },
        { text: "US", changes: { units: "us" }, chosen: units === "us" },
      ]),
    );
    summary.classList.toggle("primary", Boolean(units) && units !== "us");
    for (const { menu, units } of menus) menu.value = chosenOf(units).symbol;
  }
  return { element: h("div", { class: "units" }, systems, details), show };
}
