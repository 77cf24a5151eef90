// Coasts, borders and the graticule. The outlines are projected once, and the canvas scales them for each frame.

import { colour, FONT } from "../lib/chart.js";
import { degrees } from "../lib/format.js";
import { clamp, latitudeAt, longitudeAt, project } from "./camera.js";

/** @typedef {import("./camera.js").Camera} Camera */
/** @typedef {{path: Path2D, west: number, north: number, east: number, south: number}} Shape */
/** @typedef {{land: Shape[], borders: Shape[]}} Outlines */

/** Each file, and the zoom level from which it is drawn. */
const DETAILS = [
  { file: "countries-110m.json", zoom: -Infinity },
  { file: "countries-50m.json", zoom: 3.6 },
];
/** The world's width in a path's coordinates. */
const PATH_SIZE = 4096;
/** In points. */
const PIECE = 200;
const GRID_DEGREES = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60];
const LEAST_GRID_PIXELS = 150;

/** @type {Map<string, Outlines | undefined>} By file. It is undefined until the file has arrived. */
const loaded = new Map();

/** Cuts a line up, so that a frame can skip the parts of a long coast that are out of view. @param {unknown[]} line */
const pieces = (line) =>
  Array.from(
    { length: Math.ceil((line.length - 1) / PIECE) },
    (_, piece) => line.slice(piece * PIECE, (piece + 1) * PIECE + 1),
  );

/** @param {string} file @returns {Promise<Outlines>} */
async function fetchOutlines(file) {
  const world = await (await fetch(`vendor/world-atlas/${file}`)).json();
  const { countries } = world.objects;
  // d3 cuts the shapes that cross 180°, and closes Antarctica along the map's edge.
  const mercator = d3.geoMercator().scale(PATH_SIZE / (2 * Math.PI)).translate([PATH_SIZE / 2, PATH_SIZE / 2]);
  /** @param {string} type @param {unknown} coordinates */
  function shape(type, coordinates) {
    const path = new Path2D();
    const tracer = d3.geoPath(mercator, path);
    tracer({ type, coordinates });
    const [west, north, east, south] = tracer.bounds({ type, coordinates }).flat().map((edge) => edge / PATH_SIZE);
    return { path, west, north, east, south };
  }
  // A shape for each country's every island, so that a frame can skip those out of view.
  const polygons = topojson.feature(world, countries).features.flatMap(({ geometry: { type, coordinates } }) =>
    type === "Polygon" ? [coordinates] : coordinates
  );
  const borders = topojson.mesh(world, countries).coordinates.flatMap(pieces);
  return {
    land: polygons.map((rings) => shape("Polygon", rings)),
    borders: borders.map((line) => shape("LineString", line)),
  };
}

/** The best outlines at hand for that zoom level. @param {number} zoom @param {() => void} onArrival */
function outlinesFor(zoom, onArrival) {
  const files = DETAILS.filter((detail) => zoom >= detail.zoom).map(({ file }) => file);
  for (const file of files.filter((file) => !loaded.has(file))) {
    loaded.set(file, undefined);
    fetchOutlines(file).then((outlines) => {
      loaded.set(file, outlines);
      onArrival();
    }, () => loaded.delete(file));
  }
  return files.map((file) => loaded.get(file)).findLast(Boolean);
}

/** @param {CanvasRenderingContext2D} context @param {Camera} camera @param {Shape[]} shapes @param {"fill" | "stroke"} how */
function trace(context, camera, shapes, how) {
  const [west, east] = [camera.xAt(0), camera.xAt(camera.width)];
  const [north, south] = [camera.yAt(0), camera.yAt(camera.height)];
  const scale = camera.size / PATH_SIZE;
  // Across 180° the view holds parts of two copies of the world.
  for (let copy = Math.floor(west); copy < east; copy++) {
    context.save();
    context.transform(scale, 0, 0, scale, (copy - west) * camera.size, -north * camera.size);
    // A line thinner than a pixel is drawn several times faster.
    context.lineWidth = Math.min(0.7, 0.99 / devicePixelRatio) / scale;
    for (const shape of shapes) {
      const isInView = shape.east + copy > west && shape.west + copy < east && shape.south > north &&
        shape.north < south;
      if (isInView) context[how](shape.path);
    }
    context.restore();
  }
}

/**
 * Fills the land on a clear canvas, whose background is the sea.
 * @param {CanvasRenderingContext2D} context @param {Camera} camera
 * @param {() => void} tint Paints between the land and its borders. What it paints over the sea is dropped.
 * @param {() => void} onArrival Better outlines have arrived, so it should be drawn again.
 */
export function drawLand(context, camera, tint, onArrival) {
  const outlines = outlinesFor(camera.zoom, onArrival);
  if (!outlines) return;
  context.fillStyle = colour("land")();
  trace(context, camera, outlines.land, "fill");
  context.globalCompositeOperation = "source-atop";
  tint();
  context.globalCompositeOperation = "source-over";
  context.strokeStyle = colour("text", "48")();
  trace(context, camera, outlines.borders, "stroke");
}

/** At a town's scale the outlines show nothing, and these lines say where it is. @param {CanvasRenderingContext2D} context @param {Camera} camera */
export function drawGraticule(context, camera) {
  const step = GRID_DEGREES.find((step) => (step / 360) * camera.size >= LEAST_GRID_PIXELS) ?? 60;
  const digits = Math.max(0, Math.ceil(-Math.log10(step)));
  const [line, text] = [colour("muted", "22")(), colour("muted")()];
  Object.assign(context, { font: `10px ${FONT}`, textAlign: "left", textBaseline: "top" });
  /** @param {number} from @param {number} to */
  const multiples = (from, to) =>
    Array.from(
      { length: Math.floor(to / step) - Math.ceil(from / step) + 1 },
      (_, count) => (Math.ceil(from / step) + count) * step,
    );

  for (const longitude of multiples((camera.xAt(0) - 0.5) * 360, (camera.xAt(camera.width) - 0.5) * 360)) {
    const { x } = project(0, longitude);
    const left = Math.round(camera.left(x));
    context.fillStyle = line;
    context.fillRect(left, 0, 1, camera.height);
    context.fillStyle = text;
    context.fillText(degrees(longitudeAt(x), "EW", digits), left + 4, 5);
  }
  const [south, north] = [camera.height, 0].map((top) => latitudeAt(clamp(camera.yAt(top), 0, 1)));
  for (const latitude of multiples(south, north)) {
    const top = Math.round(camera.top(project(latitude, 0).y));
    context.fillStyle = line;
    context.fillRect(0, top, camera.width, 1);
    context.fillStyle = text;
    if (top > 16) context.fillText(degrees(latitude, "NS", digits), 5, top + 4);
  }
}
