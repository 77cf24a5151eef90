// The cluster: its members, who owns which shard, the ingest rate and what has changed.

import { colour, timeChart } from "../lib/chart.js";
import { card, h, patch, problemNotice } from "../lib/dom.js";
import { follow } from "../lib/events.js";
import { clock, number, plural, SECOND } from "../lib/format.js";
import { welcomeWhileEmpty } from "../lib/welcome.js";
import { HISTORY, Meter } from "./activity.js";
import { shardGrid } from "./grid.js";
import { log, logChange, logSince } from "./log.js";
import { assignLooks, badge, ownersOf } from "./owners.js";
import { sitesCard } from "./sites.js";

const STATUSES = {
  up: ["Up", "good"],
  leaving: ["Leaving", "warn"],
  unreachable: ["Unreachable", "bad"],
  aside: ["Standing aside", "warn"],
};

// These outlive the view, so that coming back to it shows what moved meanwhile.
const meter = new Meter();
const grid = shardGrid();
/** @type {Roster | undefined} */
let roster;

/** @param {number | null | undefined} rate */
const rateText = (rate) => (typeof rate === "number" ? number(rate, rate > 0 && rate < 10 ? 1 : 0) : "–");

/** @param {Member} member @param {Roster} roster */
function memberRow({ address, incarnation, shards, status }, { coordinator, node }) {
  const { rate, active } = meter.of(incarnation);
  const [label, tone] = STATUSES[status] ?? [status, ""];
  const figures = [plural(shards.length, "shard"), `${number(active ?? 0)} active`, `${rateText(rate)} readings/s`];
  const name = h(
    "div",
    { class: "row" },
    h("b", {}, address),
    address === coordinator &&
      h("span", { class: "tag", title: "The oldest member decides where shards go." }, "coordinator"),
    address === node && h("span", { class: "tag", title: "It serves this page." }, "this node"),
  );
  const details = h("small", { class: "muted" }, figures.join(" · "));
  return h("li", {}, badge(address), name, h("span", { class: `state ${tone}` }, label), details);
}

/** @param {Roster} roster */
function totals({ members, shardCount }) {
  const up = members.filter(({ status }) => status === "up");
  const serving = members.filter(({ status }) => status !== "unreachable");
  /** @param {(member: Member) => number} count */
  const sum = (count) => serving.reduce((total, member) => total + count(member), 0);
  return [
    ["Members up", number(up.length), `of ${members.length}`],
    ["Shards served", number(sum(({ shards }) => shards.length)), `of ${number(shardCount)}`],
    ["Active stations", number(sum(({ incarnation }) => meter.of(incarnation).active ?? 0)), "in memory"],
    ["Ingest rate", rateText(meter.history.at(-1)?.rate), "readings/s"],
  ].map(([label, figure, unit]) => h("div", {}, h("dt", {}, label), h("dd", {}, h("b", {}, figure), " ", unit)));
}

/** @param {AbortSignal} signal */
function ingestCard(signal) {
  const readout = h("span", { class: "muted" });
  /** @param {number | undefined} index */
  function onCursor(index) {
    const point = meter.history[index ?? -1];
    readout.textContent = point
      ? `${clock(point.time)} · ${rateText(point.rate)} readings/s`
      : "Readings stored a second";
  }
  const chart = timeChart(
    {
      label: "Readings stored a second, over the last two minutes",
      height: 150,
      series: [{ stroke: colour("accent"), fill: colour("accent", "22"), width: 2, points: { show: false } }],
      range: (_plot, _low, high) => [0, Math.max(high * 1.2, 5)],
      axis: { values: (_plot, ticks) => ticks.map((tick) => tick.toLocaleString(undefined, { notation: "compact" })) },
      onCursor,
    },
    signal,
  );
  function draw() {
    const { history } = meter;
    const from = Math.max(Date.now() - HISTORY, history.at(0)?.time ?? Date.now());
    chart.draw(
      [history.map(({ time }) => time), history.map(({ rate }) => rate)],
      from,
      Math.max(Date.now(), from + HISTORY / 4),
    );
  }
  onCursor(undefined);
  return { element: card("Ingest", readout, chart.element), draw };
}

/** @param {AbortSignal} signal @returns {View} */
export function clusterView(signal) {
  document.title = "Cluster · KillrWeather";
  const problem = problemNotice();
  const tiles = h("dl", { class: "tiles totals" });
  const members = h("ul", { class: "members" });
  const caption = h("span", { class: "muted" });
  const ingest = ingestCard(signal);
  /** @type {number | undefined} */
  let chosen;
  let isCatchingUp = true;

  function drawFigures() {
    const known = roster;
    if (!known) return;
    patch(tiles, ...totals(known));
    patch(members, ...known.members.map((member) => memberRow(member, known)));
    ingest.draw();
  }

  function drawShards() {
    if (!roster) return;
    grid.draw(roster, chosen);
    const owner = ownersOf(roster)[chosen ?? -1];
    caption.textContent = owner ? `Shard ${chosen} is on ${owner.address}` : "Coloured and lettered by owner";
  }

  /** @type {[string, any][]} A change is told before the state that names its members, so it waits for that. */
  let untold = [];

  /** @param {string} name @param {any} data */
  function onEvent(name, data) {
    if (name === "activity") meter.add(data.members, Date.now());
    else if (name === "state") {
      assignLooks(data.members);
      if (isCatchingUp) logSince(roster, data);
      [roster, isCatchingUp] = [data, false];
      drawShards();
    } else return void untold.push([name, data]);
    for (const [name, change] of untold) logChange(name, change);
    untold = [];
    drawFigures();
  }

  const onOpen = () => (isCatchingUp = true);
  follow({ path: "v1/cluster/events", timeout: 10 * SECOND, onOpen, onEvent, report: problem.report }, signal);

  const key = h(
    "p",
    { class: "key muted" },
    h("span", {}, h("i", { class: "shard", "data-moved": true }), "just moved"),
    h("span", {}, h("i", { class: "shard stalled" }), "waiting for an owner"),
  );
  const lesson =
    "A station's id picks its shard, and each shard lives on one member. Stop a node, or start another, and watch the shards move.";
  const element = h(
    "div",
    { class: "stack" },
    h("h1", { class: "unseen" }, "Cluster"),
    problem.element,
    welcomeWhileEmpty(signal),
    tiles,
    sitesCard(signal),
    h(
      "div",
      { class: "cluster" },
      card("Shards", caption, grid.element, key, h("p", { class: "muted" }, lesson)),
      h("div", { class: "stack" }, card("Members", null, members), ingest.element, card("Events", null, log)),
    ),
  );
  return {
    element,
    show(options) {
      chosen = options.has("shard") ? Number(options.get("shard")) : undefined;
      drawShards();
      drawFigures();
    },
  };
}
