// A station's past: the choice of range, the charts, the wind rose and the CSV download.

import { download } from "../lib/api.js";
import { h, patch, problemNotice } from "../lib/dom.js";
import { HOUR, MINUTE, knownZone, moment } from "../lib/format.js";
import { newest } from "../lib/freshness.js";
import { repeat } from "../lib/repeat.js";
import { choices, linkWith } from "../lib/route.js";
import { summaries } from "./buckets.js";
import { PANELS, chartPanel } from "./panels.js";
import { RANGES, boundsOf, chartStep, rangeOf, refreshInterval, windStep } from "./period.js";
import { windRose } from "./rose.js";

/** The rose follows this chart, which puts it beside those of the wind. */
const ROSE_AFTER = "windspeed";

/** @param {string} text @param {string} label @param {string | false} href */
const stepLink = (text, label, href) =>
  h(
    "a",
    { class: "button", role: "link", href, "aria-label": label, title: label, "aria-disabled": !href && "true" },
    text,
  );

/** @param {string} id @param {Period} period @param {Current} current @param {AbortSignal} signal */
async function fetchHistory(id, period, current, signal) {
  const summary = summaries(id, period, signal);
  const charts = PANELS.map(async (panel) => {
    for (const type of panel.types.filter((type) => current[type])) {
      const buckets = await summary(type, chartStep(period).every, ["end", ...panel.kind.fields].join());
      if (buckets.length) return [{ panel, type, buckets }];
    }
    return [];
  });
  const hasWind = current.windspeed && current.winddirection;
  const wind = ["windspeed", "winddirection"].map((type) =>
    hasWind ? summary(type, windStep(period).every, "mean") : [],
  );
  const [found, [speeds, directions]] = await Promise.all([Promise.all(charts), Promise.all(wind)]);
  return { charts: found.flat(), speeds, directions };
}

/**
 * @param {string} id
 * @param {() => {station: Station, current: Current} | undefined} known What the view last read.
 * @param {AbortSignal} life
 */
export function historySection(id, known, life) {
  const [problem, csvProblem] = [problemNotice(), problemNotice()];
  const ranges = h("div", { class: "ranges" });
  const steps = h("div", { class: "row" });
  const caption = h("p", { class: "muted caption" });
  const anchor = h("p", { class: "notice", hidden: true });
  const grid = h("div", { class: "charts" });
  const csv = h(
    "button",
    { type: "button", disabled: true, title: "Every reading of this period, in metric units and UTC" },
    "Download CSV",
  );
  /** @type {Map<string, ReturnType<typeof chartPanel>>} Kept between refreshes, so that a chart keeps focus. */
  const panels = new Map();
  const rose = h("div", { class: "rose-place" });
  /** @type {import("../lib/api.js").Query} */
  let csvBounds = {};

  csv.addEventListener("click", async () => {
    if (csv.ariaBusy) return;
    [csv.ariaBusy, csv.textContent] = ["true", "Downloading…"];
    await download(`v1/stations/${id}/readings`, { format: "csv", ...csvBounds }, life).then(
      () => csvProblem.report(),
      (error) => csvProblem.report(`The download failed, and nothing was saved: ${error.message}. Try again.`),
    );
    [csv.ariaBusy, csv.textContent] = [null, "Download CSV"];
  });

  /** @param {Awaited<ReturnType<typeof fetchHistory>>} history @param {Period} period */
  function drawCharts({ charts, speeds, directions }, period) {
    const picture = windRose(speeds, directions, windStep(period).words);
    patch(rose, picture);
    const cards = charts.flatMap(({ panel, type, buckets }) => {
      const key = `${type} ${period.zone}`;
      const chart = panels.get(key) ?? chartPanel(panel, type, period.zone, life);
      panels.set(key, chart);
      chart.draw(buckets, period);
      return picture && type === ROSE_AFTER ? [chart.element, rose] : [chart.element];
    });
    if (!cards.length) cards.push(h("p", { class: "card muted nothing" }, "No readings in this period."));
    if (cards.length !== grid.children.length || cards.some((card, place) => card !== grid.children[place])) {
      grid.replaceChildren(...cards);
    }
  }

  /** @param {URLSearchParams} options @param {AbortSignal} signal */
  async function load(options, signal) {
    const { station, current = {} } = known() ?? {};
    const last = newest(current);
    if (last === undefined) return;
    const zone = knownZone(station?.timezone);
    const { from, to, start, end, isAnchored } = await boundsOf(id, options, last, signal);
    // A station that has only just begun would be a single dot on a day's chart.
    if (!options.has("range") && end - start < HOUR) return location.replace(linkWith({ range: "all" }));
    const period = { from, to, zone };
    drawCharts(await fetchHistory(id, period, current, signal), period);
    grid.ariaBusy = null;

    const { length } = rangeOf(options);
    [csv.disabled, csvBounds] = [false, length < Infinity ? { from, to, precision: "ms" } : {}];
    /** @param {number} time */
    const until = (time) => linkWith({ until: time < end ? new Date(time).toISOString() : null });
    patch(
      steps,
      stepLink("‹", "Earlier", from > start && until(from)),
      stepLink("›", "Later", to < end && until(to + length)),
    );
    const reading = `Each point covers ${chartStep(period).words}: the line is its mean, and the band runs from low to high.`;
    patch(caption, h("b", {}, `${moment(from, zone)} to ${moment(to, zone)}, ${zone}. `), reading);
    anchor.hidden = !isAnchored;
    patch(anchor, `This station has no recent readings, so the range ends at its last one, on ${moment(last, zone)}.`);
    return refreshInterval(period);
  }

  /** Returns a function that refreshes it early. @param {URLSearchParams} options @param {AbortSignal} signal */
  function show(options, signal) {
    const range = rangeOf(options);
    patch(
      ranges,
      choices(
        "Range",
        RANGES.map(({ name, label }) => ({ text: label, changes: { range: name }, chosen: name === range.name })),
      ),
    );
    [grid.ariaBusy, csv.disabled] = ["true", true];
    return repeat(signal, MINUTE, () => load(options, signal), problem.report);
  }

  const toolbar = h("div", { class: "toolbar" }, h("h2", {}, "History"), ranges, steps, csv);
  const element = h(
    "section",
    { class: "stack history", hidden: true },
    toolbar,
    problem.element,
    csvProblem.element,
    anchor,
    caption,
    grid,
  );
  return { element, show };
}
