// The base map of `--map-tiles`: square pictures, fetched by the browser from the server that the operator named.

import { clamp } from "./camera.js";

const MOST_KEPT = 400;
/** While a tile is on its way, one up to this many levels coarser stands in for it. */
const MOST_COARSER = 4;

/** @param {string} template With `{z}`, `{x}` and `{y}`. @param {() => void} onArrival */
export function tileLayer(template, onArrival) {
  /** @type {Map<string, HTMLImageElement>} By URL, the least recently drawn first. */
  const kept = new Map();

  /** The tile, if it has arrived. @param {number} level @param {number} column @param {number} row @param {boolean} mayFetch */
  function tile(level, column, row, mayFetch) {
    const url = template.replace(
      /\{([xyz])\}/g,
      (_, name) => String(name === "z" ? level : name === "x" ? column : row),
    );
    // OpenStreetMap's servers, among others, refuse requests that do not say which site they are for.
    const image = kept.get(url) ??
      (mayFetch
        ? Object.assign(new Image(), { referrerPolicy: "strict-origin", onload: onArrival, src: url })
        : undefined);
    if (!image) return undefined;
    kept.delete(url);
    kept.set(url, image);
    const [oldest] = kept.keys();
    if (kept.size > MOST_KEPT) kept.delete(oldest);
    return image.complete && image.naturalWidth ? image : undefined;
  }

  /**
   * Where a tile is missing, what is already on the canvas shows through.
   * @param {CanvasRenderingContext2D} context @param {import("./camera.js").Camera} camera
   * @param {boolean} mayFetch False in the middle of a gesture, which would ask for tiles that it only passes over.
   */
  return function draw(context, camera, mayFetch) {
    const level = Math.max(0, Math.round(camera.zoom));
    const count = 2 ** level;
    const [west, north] = [camera.xAt(0) * count, camera.yAt(0) * count];
    const side = camera.size / count;
    const lastRow = clamp(Math.floor(north + camera.height / side), 0, count - 1);
    for (let column = Math.floor(west); column < west + camera.width / side; column++) {
      for (let row = Math.max(0, Math.floor(north)); row <= lastRow; row++) {
        const wrapped = (column + count) % count;
        const [left, top] = [(column - west) * side, (row - north) * side].map(Math.floor);
        for (let up = 0; up <= Math.min(level, MOST_COARSER); up++) {
          const image = tile(level - up, wrapped >> up, row >> up, mayFetch && up === 0);
          if (!image) continue;
          const part = image.naturalWidth / 2 ** up;
          const [x, y] = [wrapped, row].map((place) => (place % 2 ** up) * part);
          context.drawImage(image, x, y, part, part, left, top, Math.ceil(side) + 1, Math.ceil(side) + 1);
          break;
        }
      }
    }
  };
}
