// The map itself: a canvas that can be moved, with its buttons, scale bar and tooltip.

import { colour } from "../lib/chart.js";
import { fill, h, svg } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { link } from "../lib/route.js";
import { distanceUnit } from "../lib/units.js";
import { Camera, clamp } from "./camera.js";
import { listen } from "./gestures.js";
import { drawGraticule, drawLand } from "./land.js";
import { drawMarks, markAt, marksInView } from "./marks.js";
import { roundUp } from "./scale.js";
import { tileLayer } from "./tiles.js";
import { drawWash, reachOf } from "./wash.js";

/** A gesture is over once the camera has been still for this long. */
const SETTLE_MS = 150;
/** A picture that takes longer than this to paint is not painted anew for each frame of a gesture. */
const SLOW_MS = 40;
/** How near a station must be to count as pointed at, in pixels. */
const [POINTER_REACH, KEYBOARD_REACH] = [18, 60];
const LEAST_BAR_PIXELS = 44;
const HELP =
  "Map of the stations. The arrow keys move it, + and - zoom, Home shows all, and Enter opens the station at its centre.";

/** @param {string} label @param {string} path @param {() => void} action */
function iconButton(label, path, action) {
  const icon = svg("svg", { viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: path }));
  const button = h("button", { type: "button", "aria-label": label, title: label }, icon);
  button.addEventListener("click", action);
  return button;
}

/**
 * @param {object} on
 * @param {() => void} on.moved The user has finished moving the map.
 * @param {() => void} on.fit The user asks to see every station.
 * @param {() => void} on.resized
 * @param {AbortSignal} signal
 */
export function picture(on, signal) {
  const camera = new Camera();
  const canvas = h("canvas");
  const surface = h("div", { class: "surface", tabindex: 0, role: "application", "aria-label": HELP }, canvas);
  const tip = h("div", { class: "tip", role: "status", hidden: true });
  const ring = h("div", { class: "ring", hidden: true });
  const bar = h("div", { class: "bar" });
  const credit = h("small", {}, "Natural Earth");
  /** @type {{spots: Spot[], look?: Look, reach: number}} */
  let scene = { spots: [], reach: 0 };
  /** @type {import("./marks.js").Mark[]} As last drawn. */
  let marks = [];
  /** @type {[number, number] | undefined} */
  let pointer;
  /** @type {ReturnType<typeof tileLayer> | undefined} */
  let drawTiles;
  let [frame, settling, isSlow] = [0, 0, false];
  /** Where the camera was for what is on the canvas. */
  let painted = { x: 0, y: 0, size: 1 };

  function redraw() {
    frame ||= requestAnimationFrame(draw);
  }

  function draw() {
    frame = 0;
    const context = canvas.getContext("2d");
    if (!context || !camera.width) return;
    const [width, height] = [camera.width, camera.height].map((length) => Math.round(length * devicePixelRatio));
    if (settling && isSlow) slide();
    else {
      if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
      const started = performance.now();
      paint(context);
      // The browser draws after this returns, so the cost is known only at the next frame.
      requestAnimationFrame(() => (isSlow = performance.now() - started > SLOW_MS));
    }
    drawBar();
    drawTip();
  }

  /** @param {CanvasRenderingContext2D} context */
  function paint(context) {
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, camera.width, camera.height);
    const { spots, look, reach } = scene;
    drawLand(context, camera, () => look?.wash && drawWash(context, camera, spots, reach, look.wash), redraw);
    if (drawTiles) {
      drawTiles(context, camera, !settling);
      // A base map has strong colours of its own, which the stations must stand out from.
      context.fillStyle = colour("card", "55")();
      context.fillRect(0, 0, camera.width, camera.height);
    } else drawGraticule(context, camera);
    marks = marksInView(camera, spots);
    if (look) drawMarks(context, camera, marks, look);
    painted = { x: camera.x, y: camera.y, size: camera.size };
    canvas.style.transform = "";
  }

  /** Where painting is slow, a gesture moves and stretches the last picture, which costs next to nothing. */
  function slide() {
    const [right, down] = [camera.left(painted.x) - camera.width / 2, camera.top(painted.y) - camera.height / 2];
    canvas.style.transform = `translate(${right}px, ${down}px) scale(${camera.size / painted.size})`;
    marks = [];
  }

  function drawBar() {
    const [large, small] = distanceUnit();
    const least = LEAST_BAR_PIXELS * camera.metresPerPixel;
    const { symbol, metres } = least > large.metres / 2 ? large : small;
    const length = roundUp(least / metres);
    bar.textContent = `${number(length)} ${symbol}`;
    bar.style.width = `${(length * metres) / camera.metresPerPixel}px`;
  }

  /** @param {[number, number]} pixel */
  const under = (pixel) => {
    const isCentre = pixel[0] === camera.width / 2 && pixel[1] === camera.height / 2;
    return markAt(marks, pixel, isCentre ? KEYBOARD_REACH : POINTER_REACH);
  };

  function drawTip() {
    const mark = pointer && under(pointer);
    tip.hidden = ring.hidden = !mark;
    surface.classList.toggle("pointing", Boolean(mark));
    if (!mark || !scene.look) return;
    const { spot, left, top, label = { width: 8, height: 8 } } = mark;
    fill(tip, h("b", {}, h("bdi", {}, spot.name)), ...scene.look.describe(spot).map((line) => h("div", {}, line)));
    Object.assign(ring.style, {
      left: `${left}px`,
      top: `${top}px`,
      width: `${label.width + 6}px`,
      height: `${label.height + 6}px`,
    });
    const above = top - tip.offsetHeight - 18;
    tip.style.left = `${clamp(left - tip.offsetWidth / 2, 6, camera.width - tip.offsetWidth - 6)}px`;
    tip.style.top = `${above > 6 ? above : top + 18}px`;
  }

  function move() {
    clearTimeout(settling);
    settling = setTimeout(() => {
      settling = 0;
      if (signal.aborted) return;
      on.moved();
      redraw();
    }, SETTLE_MS);
    redraw();
  }

  function fit() {
    clearTimeout(settling);
    settling = 0;
    on.fit();
  }

  listen(surface, camera, {
    move,
    fit,
    point(pixel) {
      pointer = pixel;
      if (!frame) drawTip();
    },
    choose(pixel) {
      if (settling) marks = marksInView(camera, scene.spots);
      const id = under(pixel)?.spot.id;
      if (!id) return;
      // Going back should return to this very view.
      if (settling) on.moved();
      location.hash = link(`/stations/${id}`);
    },
  });

  /** @param {number} factor */
  const zoom = (factor) => () => {
    camera.zoomBy(factor);
    move();
  };
  const buttons = h(
    "div",
    { class: "buttons" },
    iconButton("Zoom in", "M3 8h10M8 3v10", zoom(2)),
    iconButton("Zoom out", "M3 8h10", zoom(0.5)),
    iconButton("Show all stations", "M3 6V3h3M10 3h3v3M13 10v3h-3M6 13H3v-3", fit),
  );
  const cross = h("div", { class: "cross" });
  const element = h(
    "div",
    { class: "picture" },
    surface,
    cross,
    ring,
    buttons,
    h("div", { class: "corner" }, bar, credit),
    tip,
  );

  const resizes = new ResizeObserver(([{ contentRect: { width, height } }]) => {
    if (!width) return;
    Object.assign(camera, { width, height }).moveTo(camera.x, camera.y, camera.size);
    on.resized();
    redraw();
  });
  resizes.observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });
  signal.addEventListener("abort", () => resizes.disconnect());

  return {
    element,
    camera,
    /** @param {Spot[]} spots Earlier ones get a label first. @param {Look} look */
    show(spots, look) {
      scene = { spots, look, reach: spots === scene.spots ? scene.reach : reachOf(spots) };
      redraw();
    },
    /** @param {string} template @param {string | null} source Whom the tiles are credited to. */
    useTiles(template, source) {
      drawTiles = tileLayer(template, redraw);
      credit.textContent = source ?? new URL(template).host;
      redraw();
    },
  };
}
