// A uPlot chart over time that follows its box's width and the colour scheme, and can be read by keyboard.

import { h } from "./dom.js";
import { date, DAY, MINUTE, YEAR } from "./format.js";

/** Defined by its script in the page. */
export const Plot = globalThis.uPlot;
export const FONT = "Inter, system-ui, sans-serif";

/** A colour of the style sheet, looked up at each drawing. @param {string} name @param {string} alpha In hex. */
export const colour = (name, alpha = "") => () =>
  getComputedStyle(document.body).getPropertyValue(`--${name}`).trim() + alpha;

/** @param {number} time @param {number} step @param {string | undefined} timeZone */
function tickLabel(time, step, timeZone) {
  if (step >= YEAR) return date(time, { year: "numeric", timeZone });
  if (step >= 28 * DAY) {
    const isJanuary = date(time, { month: "long", timeZone }) === date(0, { month: "long", timeZone: "UTC" });
    return date(time, isJanuary ? { year: "numeric", timeZone } : { month: "short", timeZone });
  }
  const clock = date(time, { timeStyle: step < MINUTE ? "medium" : "short", timeZone });
  return step >= DAY || /^0+\D00$/.test(clock) ? date(time, { month: "short", day: "numeric", timeZone }) : clock;
}

/**
 * @param {object} chart
 * @param {string} chart.label
 * @param {number} chart.height
 * @param {string} [chart.zone] The browser's if left out.
 * @param {uPlot.Series[]} chart.series
 * @param {uPlot.Band[]} [chart.bands]
 * @param {uPlot.Scale.Range} [chart.range] Of the values.
 * @param {uPlot.Axis} [chart.axis] Of the values.
 * @param {(index: number | undefined) => void} chart.onCursor
 * @param {AbortSignal} signal
 */
export function timeChart({ label, height, zone, series, bands, range, axis, onCursor }, signal) {
  const element = h("div", {
    class: "chart",
    tabindex: 0,
    role: "img",
    "aria-label": `${label}. The arrow keys read its values.`,
  });
  /** @type {uPlot.Range.MinMax} */
  let span = [0, 1];
  /** @type {{first: number, last: number}[]} */
  let shaded = [];
  /** @param {uPlot} plot */
  function shade(plot) {
    const { left, top, width, height } = plot.bbox;
    plot.ctx.save();
    plot.ctx.fillStyle = colour("sun", "33")();
    for (const { first, last } of shaded) {
      const [start, end] = [first, last].map((time) =>
        Math.max(left, Math.min(left + width, plot.valToPos(time, "x", true)))
      );
      // The margin makes a single reading wide enough to see.
      const margin = 2 * devicePixelRatio;
      plot.ctx.fillRect(start - margin, top, end - start + 2 * margin, height);
    }
    plot.ctx.restore();
  }
  const look = {
    font: `11px ${FONT}`,
    stroke: colour("muted"),
    ticks: { show: false },
    grid: { stroke: colour("grid"), width: 1 },
  };
  /** @type {uPlot.Options} */
  const options = {
    width: 300,
    height,
    ms: 1,
    ...(zone && { tzDate: (time) => Plot.tzDate(new Date(time), zone) }),
    padding: [8, 18, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { size: 6 } },
    scales: { x: { range: () => span }, y: range ? { range } : {} },
    axes: [
      {
        ...look,
        size: 28,
        gap: 9,
        space: 72,
        values: (_plot, ticks, _axis, _space, step) => ticks.map((time) => tickLabel(time, step, zone)),
      },
      { ...look, size: 48, space: 28, ...axis },
    ],
    series: [{}, ...series],
    bands,
    hooks: { drawClear: [shade], setCursor: [({ cursor }) => onCursor(cursor.idx ?? undefined)] },
  };
  const plot = new Plot(options, [[], ...series.map(() => [])], element);

  const resizes = new ResizeObserver(() => element.clientWidth && plot.setSize({ width: element.clientWidth, height }));
  resizes.observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw(), { signal });
  signal.addEventListener("abort", () => {
    resizes.disconnect();
    plot.destroy();
  });

  element.addEventListener("blur", () => plot.setCursor({ left: -10, top: -10 }));
  element.addEventListener("keydown", (event) => {
    const [times] = plot.data;
    const last = times.length - 1;
    const at = plot.cursor.idx ?? last + 1;
    const next = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last }[event.key];
    if (next === undefined || event.altKey || last < 0) return;
    event.preventDefault();
    plot.setCursor({ left: plot.valToPos(times[Math.max(0, Math.min(last, next))], "x"), top: 0 });
  });

  /** @param {uPlot.AlignedData} data @param {number} from @param {number} to @param {typeof shaded} stretches To shade. */
  function draw(data, from, to, stretches = []) {
    [span, shaded] = [[from, to], stretches];
    plot.setData(data);
  }
  return { element, draw };
}
