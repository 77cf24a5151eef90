// Tints the land between stations with a blend of their values, so that a front shows as one shape.

import { clamp } from "./camera.js";

/** With fewer stations there is no pattern to show. */
const LEAST_STATIONS = 12;
/** A station's reach, in usual distances between neighbours, and at most as a share of the equator: about 500 km. */
const [REACH, MOST_REACH] = [5.5, 0.0125];
/** With a shorter reach, in pixels, the stations' own dots cover the land. */
const LEAST_PIXELS = 16;
const SAMPLES = 40;

/** Many times faster than `** 2`. @param {number} value */
const square = (value) => value * value;

const cells = document.createElement("canvas");

/** How far each station's value carries, in the projection's x. It is 0 for no wash. @param {Spot[]} spots */
export function reachOf(spots) {
  if (spots.length < LEAST_STATIONS) return 0;
  const nearest = Array.from({ length: SAMPLES }, (_, sample) => {
    const { x, y } = spots[Math.floor((sample * spots.length) / SAMPLES)];
    let least = Infinity;
    for (const other of spots) least = Math.min(least, square(other.x - x) + square(other.y - y) || Infinity);
    return least;
  });
  return Math.min(MOST_REACH, REACH * Math.sqrt(nearest.sort((a, b) => a - b)[SAMPLES / 2]));
}

/**
 * Inverse-distance weighting on a coarse grid, which the canvas then smooths. It fades out away from the stations.
 * @param {CanvasRenderingContext2D} context @param {import("./camera.js").Camera} camera
 * @param {Spot[]} spots @param {number} reach @param {(value: number) => Shade} shade
 */
export function drawWash(context, camera, spots, reach, shade) {
  const pixels = reach * camera.size;
  if (pixels < LEAST_PIXELS) return;
  const cell = clamp(pixels / 16, 6, 24);
  const radius = pixels / cell;
  const [columns, rows] = [camera.width, camera.height].map((length) => Math.ceil(length / cell));
  const [sums, weights, cover] = [0, 0, 0].map(() => new Float64Array(columns * rows));
  for (const { x, y, value } of spots) {
    if (value === undefined) continue;
    const [across, down] = [camera.left(x) / cell - 0.5, camera.top(y) / cell - 0.5];
    const [first, last] = [Math.max(0, Math.ceil(across - radius)), Math.min(columns - 1, across + radius)];
    if (first > last) continue;
    for (let row = Math.max(0, Math.ceil(down - radius)); row <= Math.min(rows - 1, down + radius); row++) {
      for (let column = first; column <= last; column++) {
        const far = (square(column - across) + square(row - down)) / square(radius);
        if (far >= 1) continue;
        const at = row * columns + column;
        const near = square(square(1 - far));
        const weight = near / (far + 0.03);
        sums[at] += weight * value;
        weights[at] += weight;
        cover[at] += near;
      }
    }
  }
  const opacity = Number(getComputedStyle(document.body).getPropertyValue("--wash-opacity"));
  const image = new ImageData(columns, rows);
  weights.forEach((weight, at) => {
    if (!weight || Number.isNaN(sums[at])) return;
    image.data.set(shade(sums[at] / weight).rgb, 4 * at);
    image.data[4 * at + 3] = 255 * opacity * Math.tanh(1.3 * cover[at]);
  });
  Object.assign(cells, { width: columns, height: rows }).getContext("2d")?.putImageData(image, 0, 0);
  context.drawImage(cells, 0, 0, columns * cell, rows * cell);
}
