// What part of the world is in view. The projection is Web Mercator, which is that of map tiles: x runs from 0 at
// 180° W to 1 at 180° E, and y from 0 at the top to 1 at the bottom.

/** @typedef {{x: number, y: number}} Point */

const RADIANS = Math.PI / 180;
const EQUATOR_METRES = 40_075_017;
/** The world's width in pixels at zoom level 0. */
const TILE = 256;
const MOST_ZOOM = 17;
/** A lone station is shown with the country around it, and a few close together with their town. */
const [LONE_ZOOM, MOST_FITTED_ZOOM] = [7, 15];
const FITTED_MARGIN = 44;

/** @param {number} value @param {number} least @param {number} most */
export const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

/** The projection ends at about 85°, so places nearer the poles lie on its edge. @type {(latitude: number, longitude: number) => Point} */
export const project = (latitude, longitude) => ({
  x: longitude / 360 + 0.5,
  y: clamp(0.5 - Math.asinh(Math.tan(latitude * RADIANS)) / (2 * Math.PI), 0, 1),
});

/** @param {number} y */
export const latitudeAt = (y) => Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) / RADIANS;

/** @param {number} x */
export const longitudeAt = (x) => (x - Math.floor(x) - 0.5) * 360;

/** The shortest stretch of x that holds all the points. It may run past 1, across 180°. @param {Point[]} points */
function eastWestSpan(points) {
  const xs = Float64Array.from(points, ({ x }) => x).sort();
  let [west, east] = [xs[0], xs[xs.length - 1]];
  for (let next = 1; next < xs.length; next++) {
    if (xs[next - 1] + 1 - xs[next] < east - west) [west, east] = [xs[next], xs[next - 1] + 1];
  }
  // A network that rings the globe gets the familiar picture, with Greenwich in the middle.
  return east - west > 0.85 ? [0, 1] : [west, east];
}

export class Camera {
  /** The centre of the view. */
  x = 0.5;
  y = 0.42;
  /** The world's width in pixels. It is never less than the view's, so no place is in view twice. */
  size = 0;
  width = 0;
  height = 0;

  get zoom() {
    return Math.log2(this.size / TILE);
  }

  /** @param {number} x @param {number} y @param {number} size */
  moveTo(x, y, size) {
    this.size = clamp(size, Math.max(this.width, 1), TILE * 2 ** MOST_ZOOM);
    // The margin keeps a station at a pole clear of the view's edge.
    const half = Math.min(0.5, (this.height / 2 - FITTED_MARGIN) / this.size);
    [this.x, this.y] = [x - Math.floor(x), clamp(y, half, 1 - half)];
  }

  /** Drags the map, in pixels. @param {number} right @param {number} down */
  pan(right, down) {
    this.moveTo(this.x - right / this.size, this.y - down / this.size, this.size);
  }

  /** Keeps the place under that pixel where it is. @param {number} factor */
  zoomBy(factor, left = this.width / 2, top = this.height / 2) {
    const [x, y] = [this.xAt(left), this.yAt(top)];
    this.moveTo(this.x, this.y, this.size * factor);
    this.moveTo(x - (left - this.width / 2) / this.size, y - (top - this.height / 2) / this.size, this.size);
  }

  /** @param {Point[]} points */
  fit(points) {
    if (!points.length) return this.moveTo(0.5, 0.42, 0);
    const [west, east] = eastWestSpan(points);
    const north = points.reduce((least, { y }) => Math.min(least, y), 1);
    const south = points.reduce((most, { y }) => Math.max(most, y), 0);
    const room = Math.min(
      (this.width - 2 * FITTED_MARGIN) / (east - west),
      (this.height - 2 * FITTED_MARGIN) / (south - north),
    );
    const size = Number.isFinite(room) ? Math.min(room, TILE * 2 ** MOST_FITTED_ZOOM) : TILE * 2 ** LONE_ZOOM;
    this.moveTo((west + east) / 2, (north + south) / 2, size);
  }

  /** The pixel of a place, going the shorter way round the world. @param {number} x */
  left(x) {
    return this.width / 2 + (x - this.x - Math.round(x - this.x)) * this.size;
  }

  /** @param {number} y */
  top(y) {
    return this.height / 2 + (y - this.y) * this.size;
  }

  /** It is below 0 or above 1 beyond 180°. @param {number} left */
  xAt(left) {
    return this.x + (left - this.width / 2) / this.size;
  }

  /** @param {number} top */
  yAt(top) {
    return this.y + (top - this.height / 2) / this.size;
  }

  /** At the centre of the view. */
  get metresPerPixel() {
    return (EQUATOR_METRES * Math.cos(latitudeAt(this.y) * RADIANS)) / this.size;
  }

  /** As the API takes it: west, south, east, north. */
  get bbox() {
    const [west, east] = this.size > this.width
      ? [0, this.width].map((left) => longitudeAt(this.xAt(left)))
      : [-180, 180];
    const [top, bottom] = [this.yAt(0), this.yAt(this.height)];
    return [west, bottom >= 1 ? -90 : latitudeAt(bottom), east, top <= 0 ? 90 : latitudeAt(top)].join();
  }

  /** Latitude, longitude and zoom level, for the URL. */
  toString() {
    const digits = Math.ceil(Math.log10(this.size / 360)) + 1;
    const degrees = [latitudeAt(this.y), longitudeAt(this.x)].map((angle) => Number(angle.toFixed(digits)));
    return [...degrees, Number(this.zoom.toFixed(2))].join();
  }

  /** Undoes `toString`, and says whether the text made sense. @param {string} text */
  restore(text) {
    const [latitude, longitude, zoom] = text.split(",").map(parseFloat);
    if (![latitude, longitude, zoom].every(Number.isFinite)) return false;
    const { x, y } = project(clamp(latitude, -90, 90), longitude);
    this.moveTo(x, y, TILE * 2 ** zoom);
    return true;
  }
}
