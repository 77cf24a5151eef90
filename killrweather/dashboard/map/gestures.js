// Pans and zooms the camera by mouse, touch and keyboard.

import { clamp } from "./camera.js";

/** A press that moves less than this many pixels is a click. */
const CLICK_SLACK = 6;
const KEY_STEP = 60;
/** The pixels of scrolling that double the scale. A touchpad's pinch comes as small scrolls with Ctrl held. */
const [WHEEL_DOUBLING, PINCH_DOUBLING] = [240, 70];
const WHEEL_LINE = 33;

/**
 * @param {HTMLElement} surface @param {import("./camera.js").Camera} camera
 * @param {object} on
 * @param {() => void} on.move The camera has moved.
 * @param {() => void} on.fit
 * @param {(pixel?: [number, number]) => void} on.point A mouse or the keyboard points at that pixel, or at none.
 * @param {(pixel: [number, number]) => void} on.choose
 */
export function listen(surface, camera, on) {
  /** @type {Map<number, [number, number]>} Where each finger or button that is down was last. */
  const pointers = new Map();
  let travel = 0;

  /** @type {(event: MouseEvent) => [number, number]} */
  const pixelOf = (event) => {
    const { left, top } = surface.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  /** @type {() => [number, number]} */
  const centre = () => [camera.width / 2, camera.height / 2];

  /** The midpoint of the first two pointers, and how far apart they are. */
  function grip() {
    const [[x1, y1], [x2, y2] = [x1, y1]] = pointers.values();
    return { x: (x1 + x2) / 2, y: (y1 + y2) / 2, spread: Math.hypot(x2 - x1, y2 - y1) };
  }

  surface.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    travel = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, pixelOf(event));
    surface.setPointerCapture(event.pointerId);
  });
  surface.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return on.point(pixelOf(event));
    const before = grip();
    pointers.set(event.pointerId, pixelOf(event));
    const { x, y, spread } = grip();
    travel += Math.hypot(x - before.x, y - before.y);
    camera.pan(x - before.x, y - before.y);
    if (spread && before.spread) camera.zoomBy(spread / before.spread, x, y);
    on.point();
    on.move();
  });
  surface.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
  surface.addEventListener("pointerleave", () => on.point());
  // Not "click", which a browser withholds from a tap that soon follows a swipe.
  surface.addEventListener("pointerup", (event) => {
    if (pointers.has(event.pointerId) && travel < CLICK_SLACK) on.choose(pixelOf(event));
  });
  // A tap's click would otherwise land on the page that the tap has just opened.
  surface.addEventListener("touchend", (event) => event.cancelable && event.preventDefault());
  surface.addEventListener("dblclick", (event) => {
    camera.zoomBy(2, ...pixelOf(event));
    on.move();
  });
  surface.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : WHEEL_LINE);
    camera.zoomBy(2 ** clamp(-pixels / (event.ctrlKey ? PINCH_DOUBLING : WHEEL_DOUBLING), -1, 1), ...pixelOf(event));
    on.move();
  }, { passive: false });

  surface.addEventListener("blur", () => on.point());
  surface.addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const step = event.shiftKey ? KEY_STEP / 6 : KEY_STEP;
    /** @type {Record<string, (() => void) | undefined>} */
    const moves = {
      ArrowLeft: () => camera.pan(step, 0),
      ArrowRight: () => camera.pan(-step, 0),
      ArrowUp: () => camera.pan(0, step),
      ArrowDown: () => camera.pan(0, -step),
      "+": () => camera.zoomBy(2),
      "=": () => camera.zoomBy(2),
      "-": () => camera.zoomBy(0.5),
    };
    const move = moves[event.key];
    if (move) {
      move();
      on.move();
      on.point(centre());
    } else if (event.key === "Home") on.fit();
    else if (event.key === "Enter") on.choose(centre());
    else return;
    event.preventDefault();
  });
}
