// A station's past: the choice of range, the charts, the wind rose and the CSV download.

import { now } from "../lib/api.js";
import { h, patch, problemNotice } from "../lib/dom.js";
import { downloadButton } from "../lib/download.js";
import { quality } from "../lib/flags.js";
import { HOUR, knownZone, MINUTE, moment } from "../lib/format.js";
import { holdsAt, newest } from "../lib/freshness.js";
import { repeat } from "../lib/repeat.js";
import { buttonLink, choices, linkWith } from "../lib/route.js";
import { summaries } from "./buckets.js";
import { derivedTypes } from "./conditions.js";
import { flagsCard, flagsOf } from "./flags.js";
import { chartPanel, chartsFor, kindOf } from "./panels.js";
import { boundsOf, chartStep, rangeOf, RANGES, refreshInterval, windStep } from "./period.js";
import { windRose } from "./rose.js";

/** The rose follows this chart, which puts it beside those of the wind. */
const ROSE_AFTER = "windspeed";
/** Each chart is a request, so those of a station with more sensors wait to be asked for. */
const USUAL_CHARTS = 24;

/** @param {string} id @param {Period} period @param {Current} current @param {string[][]} wanted @param {AbortSignal} signal */
async function fetchHistory(id, period, current, wanted, signal) {
  const summary = summaries(id, period, signal);
  const flagged = await flagsOf(id, period, signal);
  const charts = wanted.map(async (types) => {
    for (const type of types) {
      const buckets = await summary(
        type,
        chartStep(period).every,
        ["end", ...kindOf(type).fields].join(),
        !current[type],
      );
      const flags = flagged.flags.filter((flag) => flag.type === type);
      if (buckets.length || flags.length) return [{ type, buckets, flags }];
    }
    return [];
  });
  const hasWind = current.windspeed && current.winddirection;
  const wind = ["windspeed", "winddirection"].map((type) =>
    hasWind ? summary(type, windStep(period).every, "mean") : []
  );
  const [found, [speeds, directions]] = await Promise.all([Promise.all(charts), Promise.all(wind)]);
  return { charts: found.flat(), speeds, directions, flagged };
}

/**
 * @param {string} id @param {() => StationState | undefined} known
 * @param {() => void} onVerdict @param {AbortSignal} life @returns {Section}
 */
export function historySection(id, known, onVerdict, life) {
  const problem = problemNotice();
  const ranges = h("div", { class: "ranges" });
  const steps = h("div", { class: "row" });
  const caption = h("p", { class: "muted caption" });
  const anchor = h("p", { class: "notice", hidden: true });
  const grid = h("div", { class: "charts" });
  const more = h("div", { class: "row", hidden: true });
  const csv = downloadButton("Every reading of this period, in metric units and UTC", life);
  /** @type {Map<string, ReturnType<typeof chartPanel>>} Kept between refreshes, so that a chart keeps focus. */
  const panels = new Map();
  let refresh = () => {};
  const flags = flagsCard(id, () => [refresh, onVerdict].forEach((run) => run()), life);
  const rose = h("div", { class: "rose-place" });

  /** @param {Awaited<ReturnType<typeof fetchHistory>>} history @param {Period} period */
  function drawCharts({ charts, speeds, directions }, period) {
    const picture = windRose(speeds, directions, windStep(period).words);
    patch(rose, picture);
    const cards = charts.flatMap(({ type, buckets, flags }) => {
      const key = `${type} ${period.zone}`;
      const chart = panels.get(key) ?? chartPanel(type, period.zone, life);
      panels.set(key, chart);
      chart.draw(buckets, flags, period);
      return picture && type === ROSE_AFTER ? [chart.element, rose] : [chart.element];
    });
    if (!cards.length) cards.push(h("p", { class: "card muted nothing" }, "No readings in this period."));
    if (cards.length !== grid.children.length || cards.some((card, place) => card !== grid.children[place])) {
      grid.replaceChildren(...cards);
    }
  }

  /** @param {URLSearchParams} options @param {AbortSignal} signal */
  async function load(options, signal) {
    const state = known();
    const last = state && newest(state.current);
    if (!state || last === undefined) return;
    const zone = knownZone(state.station.timezone);
    const isLive = holdsAt(now(), last, state.station.interval);
    const { from, to, start, end, isAnchored } = await boundsOf(id, options, last, isLive, signal);
    // A station that has only just begun would be a single dot on a day's chart.
    if (!options.has("range") && end - start < HOUR) return location.replace(linkWith({ range: "all" }));
    const period = { from, to, zone };
    const all = chartsFor([...Object.keys(state.current), ...derivedTypes(state)]);
    const wanted = options.get("charts") === "all" ? all : all.slice(0, USUAL_CHARTS);
    const history = await fetchHistory(id, period, state.current, wanted, signal);
    drawCharts(history, period);
    flags.draw(history.flagged, Object.keys(state.current), period);
    more.hidden = wanted.length === all.length;
    patch(more, buttonLink(`Show all ${all.length} charts`, linkWith({ charts: "all" })));
    grid.ariaBusy = null;

    const { length } = rangeOf(options);
    csv.offer(`v1/stations/${id}/readings`, { format: "csv", ...(length < Infinity && { from, to, precision: "ms" }) });
    /** @param {number} time */
    const until = (time) => linkWith({ until: time < end ? new Date(time).toISOString() : null });
    patch(
      steps,
      buttonLink("‹", from > start && until(from), "Earlier"),
      buttonLink("›", to < end && until(to + length), "Later"),
    );
    const reading = `Each point covers ${
      chartStep(period).words
    }: the line is its mean, and the band runs from low to high.`;
    const shading = history.flagged.flags.length > 0 &&
      ` Shaded stretches are flagged${quality() === "checked" ? ", and their readings left out" : ""}.`;
    patch(caption, h("b", {}, `${moment(from, zone)} to ${moment(to, zone)}, ${zone}. `), reading, shading);
    anchor.hidden = !isAnchored;
    patch(anchor, `This station has no recent readings, so the range ends at its last one, on ${moment(last, zone)}.`);
    return refreshInterval(period);
  }

  /** @param {URLSearchParams} options @param {AbortSignal} signal */
  function show(options, signal) {
    const range = rangeOf(options);
    patch(
      ranges,
      choices(
        "Range",
        RANGES.map(({ name, label }) => ({ text: label, changes: { range: name }, chosen: name === range.name })),
      ),
    );
    grid.ariaBusy = "true";
    csv.withdraw();
    refresh = repeat(signal, MINUTE, () => load(options, signal), problem.report);
    return refresh;
  }

  const element = h(
    "div",
    { class: "stack" },
    problem.element,
    csv.problem,
    anchor,
    caption,
    grid,
    more,
    flags.element,
  );
  return { controls: [ranges, steps, csv.element], element, show };
}
