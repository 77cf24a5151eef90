// Colours for values, stretched over those in view so that a difference of a few degrees can be seen.

import { h } from "../lib/dom.js";
import { LONGEST_PLAIN, number } from "../lib/format.js";
import { measureOf } from "../lib/measures.js";
import { unitOf } from "../lib/units.js";
import { clamp } from "./camera.js";

/** From low to high, by a measure's tint. None needs red to be told from green. @type {Record<string, string[]>} */
const RAMPS = {
  heat: ["3450b4", "3f8fd6", "8fcfe6", "f5eec2", "f9bb5c", "ec7036", "bc2a33"],
  water: ["f3efd9", "a9dcd0", "54b4d6", "2f79c8", "4b3fae"],
  air: ["cdeee2", "5cc8b6", "2a83c6", "6a55cf", "c2378f"],
  sun: ["4a4a78", "a45c8c", "ee8f52", "fbd35a", "fdf3b4"],
  weight: ["54339c", "4a76c8", "3fb3b4", "a5dc86", "f7ec7a"],
};
const SHADES = 64;
/** The share of the values at each end that may lie beyond the scale, so that one wild value cannot flatten the rest. */
const OUTLIERS = 0.02;
/** The scale spans at least this many of a unit's last digit, or noise would look like weather. */
const LEAST_SPAN = 40;

/** @param {string[]} ramp @returns {Shade[]} */
function shadesOf(ramp) {
  const stops = ramp.map((hex) => [0, 2, 4].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  return Array.from({ length: SHADES }, (_, shade) => {
    const place = (shade / (SHADES - 1)) * (stops.length - 1);
    const [from, to] = [stops[Math.floor(place)], stops[Math.ceil(place)]];
    const rgb = from.map((part, index) => Math.round(part + (to[index] - part) * (place % 1)));
    const isLight = 0.299 * rgb[0] + 0.587 * rgb[1] + 0.114 * rgb[2] > 135;
    return { rgb, fill: `rgb(${rgb})`, ink: isLight ? "#101826" : "#ffffff" };
  });
}

/** The least of 1, 2 or 5 times a power of ten that is no less than `value`. @param {number} value */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

/**
 * @param {string} type @param {number[]} sorted The stored values to cover, lowest first.
 * @param {{low: number, high: number}} [before] A scale to cover as well, so that colours stay comparable.
 */
export function colourScale(type, sorted, before) {
  const { tint, isTotal, kind } = measureOf(type);
  const unit = unitOf(type);
  const shades = shadesOf(
    kind === "direction" ? [...RAMPS.heat, RAMPS.weight[0], RAMPS.heat[0]] : RAMPS[tint] ?? RAMPS.weight,
  );
  const skipped = Math.floor(sorted.length * OUTLIERS);
  let [low, high] = [sorted[skipped], sorted[sorted.length - 1 - skipped]].map((value) =>
    clamp(unit.convert(value), -LONGEST_PLAIN, LONGEST_PLAIN)
  );
  if (isTotal || tint === "air" || tint === "sun") low = Math.min(low, 0);
  const lack = Math.max(0, LEAST_SPAN * 10 ** -unit.digits - (high - low));
  // A quantity that is never negative, such as humidity, gets no negative end.
  const lowered = low >= 0 && tint !== "heat" ? Math.min(low, lack / 2) : lack / 2;
  [low, high] = [
    Math.min(low - lowered, before?.low ?? Infinity),
    Math.max(high + lack - lowered, before?.high ?? -Infinity),
  ];
  if (kind === "direction") [low, high] = [0, 360];
  const step = kind === "direction" ? 90 : roundUp((high - low) / 6);
  /** @param {number} value */
  const share = (value) => (value - low) / (high - low);

  /** @param {number} stored */
  const shade = (stored) => shades[clamp(Math.floor(share(unit.convert(stored)) * SHADES), 0, SHADES - 1)];

  function legend() {
    const bar = h("div", { class: "ramp" });
    bar.style.background = `linear-gradient(to right, ${shades.map(({ fill }) => fill)})`;
    for (let tick = Math.ceil(low / step) * step; tick <= high; tick += step) {
      const label = h("span", {}, number(tick, Math.max(0, Math.ceil(-Math.log10(step))), false));
      label.style.left = `${100 * share(tick)}%`;
      bar.append(label);
    }
    return bar;
  }
  return { low, high, shade, legend };
}
