// The stations on the canvas: dots from afar, and labels with wind arrows where there is room.

import { colour, FONT } from "../lib/chart.js";
import { clamp } from "./camera.js";

/** @typedef {{left: number, top: number, width: number, height: number}} Box Its centre and size, in pixels. */
/** @typedef {{spot: Spot, left: number, top: number, label?: Box}} Mark */

/** Labels appear once each station in view has this many square pixels, and names likewise. */
const [LABEL_ROOM, NAME_ROOM] = [900, 9000];
const LABEL_HEIGHT = 18;
const LONGEST_NAME = 22;
/** The pixels between arrows that have no label. */
const ARROW_SPACING = 26;
/** In m/s. Below the first there is no arrow, and at the second it is longest. */
const [CALM, GALE] = [0.5, 17];

/** The stations in view. @param {import("./camera.js").Camera} camera @param {Spot[]} spots */
export function marksInView(camera, spots) {
  /** @type {Mark[]} */
  const marks = [];
  for (const spot of spots) {
    const left = camera.left(spot.x);
    const top = camera.top(spot.y);
    if (left >= 0 && left <= camera.width && top >= 0 && top <= camera.height) marks.push({ spot, left, top });
  }
  return marks;
}

/** The first mark in each square of that side. @param {Mark[]} marks @param {number} side @param {import("./camera.js").Camera} camera */
function thinned(marks, side, camera) {
  const taken = new Set();
  // The squares are fixed to the world, so that the same marks stay while the map is dragged.
  const rows = Math.ceil(camera.size / side) + 1;
  return marks.filter(({ spot: { x, y } }) => {
    const square = Math.floor((x * camera.size) / side) * rows + Math.floor((y * camera.size) / side);
    return !taken.has(square) && taken.add(square);
  });
}

/** It points the way that the wind blows, starting `gap` from the station. @param {CanvasRenderingContext2D} context @param {Mark} mark @param {(east: number, south: number) => number} gap */
function traceArrow(context, { spot: { wind }, left, top }, gap) {
  if (!wind || wind.speed < CALM) return;
  const angle = (wind.from * Math.PI) / 180;
  const [east, south] = [-Math.sin(angle), Math.cos(angle)];
  const start = gap(east, south);
  const end = start + 7 + 15 * Math.min(1, wind.speed / GALE);
  /** @type {(along: number, aside: number) => [number, number]} */
  const at = (along, aside) => [left + along * east - aside * south, top + along * south + aside * east];
  context.moveTo(...at(start, 0));
  context.lineTo(...at(end, 0));
  context.moveTo(...at(end - 4, -2.8));
  context.lineTo(...at(end, 0));
  context.lineTo(...at(end - 4, 2.8));
}

/** Takes the room for a box unless it would touch one taken before. @param {Box[]} taken @param {Box} box */
function claim(taken, box) {
  const isFree = taken.every(({ left, top, width, height }) =>
    Math.abs(left - box.left) > (width + box.width) / 2 + 3 || Math.abs(top - box.top) > (height + box.height) / 2 + 3
  );
  if (isFree) taken.push(box);
  return isFree;
}

/**
 * @param {CanvasRenderingContext2D} context @param {import("./camera.js").Camera} camera
 * @param {Mark[]} marks Earlier ones get the room. Those that get a label are given its box.
 * @param {Look} look
 */
export function drawMarks(context, camera, marks, look) {
  const room = (camera.width * camera.height) / marks.length;
  const [edge, ink, hollow] = [colour("card")(), colour("text")(), colour("muted")()];
  Object.assign(context, { font: `600 11px ${FONT}`, textAlign: "center", textBaseline: "middle" });
  /** @type {Box[]} */
  const taken = [];
  for (const mark of room >= LABEL_ROOM ? marks : []) {
    if (!look.shade(mark.spot)) continue;
    const width = Math.max(LABEL_HEIGHT, context.measureText(look.label(mark.spot)).width + 10);
    const box = { left: mark.left, top: mark.top, width, height: LABEL_HEIGHT };
    if (claim(taken, box)) mark.label = box;
  }
  const labelled = marks.filter(({ label }) => label);

  const radius = clamp(Math.sqrt(room) / 5, 1.5, 4);
  // Backwards, so that the earlier marks lie on top.
  for (const { spot, left, top } of thinned(marks.filter(({ label }) => !label), radius * 1.2, camera).reverse()) {
    const fill = look.shade(spot)?.fill;
    context.beginPath();
    context.arc(left, top, fill ? radius : radius * 0.8, 0, 2 * Math.PI);
    context.fillStyle = fill ?? (radius < 3 ? `${hollow}66` : edge);
    context.fill();
    if (radius < 3) continue;
    Object.assign(context, { strokeStyle: fill ? edge : hollow, lineWidth: 1 });
    context.stroke();
  }

  Object.assign(context, { strokeStyle: `${ink}c0`, lineWidth: 1.3, lineCap: "round", lineJoin: "round" });
  const windy = look.isWind && !labelled.length
    ? thinned(marks.filter(({ spot }) => spot.wind), ARROW_SPACING, camera)
    : labelled;
  for (const mark of windy) {
    const { width = 2 * radius, height = 2 * radius } = mark.label ?? {};
    context.beginPath();
    traceArrow(context, mark, (east, south) => 1 / Math.hypot(east / (width / 2), south / (height / 2)));
    context.stroke();
  }

  Object.assign(context, { strokeStyle: edge, lineWidth: 1.25 });
  for (const { spot, left, top, label } of labelled) {
    const shade = look.shade(spot);
    if (!shade || !label) continue;
    context.beginPath();
    context.roundRect(left - label.width / 2, top - label.height / 2, label.width, label.height, label.height / 2);
    context.fillStyle = shade.fill;
    context.fill();
    context.stroke();
    context.fillStyle = shade.ink;
    context.fillText(look.label(spot), left, top + 0.5);
  }

  Object.assign(context, { font: `11px ${FONT}`, fillStyle: ink, strokeStyle: `${edge}b0`, lineWidth: 3 });
  for (const { spot: { name, wind }, left, top } of room >= NAME_ROOM ? marks : []) {
    const text = name.length > LONGEST_NAME ? `${[...name].slice(0, LONGEST_NAME - 1).join("")}…` : name;
    // The name goes on the side that the arrow leaves free.
    const side = wind && Math.cos((wind.from * Math.PI) / 180) > 0 ? -1 : 1;
    const box = { left, top: top + side * 19, width: context.measureText(text).width, height: 11 };
    if (!claim(taken, box)) continue;
    context.strokeText(text, box.left, box.top);
    context.fillText(text, box.left, box.top);
  }
}

/** The mark whose label holds that pixel, or else the nearest within `reach`. @param {Mark[]} marks @param {[number, number]} pixel @param {number} reach */
export function markAt(marks, [x, y], reach) {
  let nearest;
  for (const mark of marks) {
    const { left, top, label } = mark;
    if (label && Math.abs(left - x) <= label.width / 2 && Math.abs(top - y) <= label.height / 2) return mark;
    const distance = Math.hypot(left - x, top - y);
    if (distance < reach) [nearest, reach] = [mark, distance];
  }
  return nearest;
}
