// Time series as SVG. Positions are percentages, so a chart fits any width without being measured.

import { h } from "./dom.js";
import { clock, compact, rate } from "./format.js";
import { redraw } from "./route.js";
import { card } from "./widgets.js";

/** @import { Point } from "./types.js" */

const SHORTEST_SPAN_MS = 60_000;
const TICKS_MS = [15, 30, 60, 120, 180, 300].map((seconds) => seconds * 1000);

/**
 * The time being pointed at. Charts share it, so that they can be read against each other.
 * @type {number | null}
 */
let cursor = null;

/** @param {number | null} time */
function pointAt(time) {
  cursor = time;
  redraw();
}

/** @param {Point[]} points */
function scales(points) {
  const end = points.at(-1)?.time ?? Date.now();
  const span = Math.max(SHORTEST_SPAN_MS, end - (points[0]?.time ?? end));
  const highest = Math.max(1, ...points.map((point) => point.value ?? 0));
  const magnitude = 10 ** Math.floor(Math.log10(highest / 4));
  const step = Math.max(1, magnitude * ([1, 2, 5].find((size) => size * magnitude * 4 >= highest) ?? 10));
  const top = Math.ceil(highest / step) * step;
  return {
    end,
    span,
    levels: Array.from({ length: Math.round(top / step) + 1 }, (_, index) => index * step),
    x: (/** @type {number} */ time) => (100 - ((end - time) / span) * 100).toFixed(2),
    y: (/** @type {number} */ value) => (100 - (value / top) * 100).toFixed(2),
  };
}

/**
 * A line over a filled area, with gaps where the value is unknown.
 * @param {Point[]} points
 * @param {ReturnType<typeof scales>} scale
 */
function curve(points, { x, y }) {
  let line = "";
  let area = "";
  points.forEach(({ time, value }, index) => {
    if (value === null) return;
    const place = `${x(time)},${y(value)}`;
    const starts = points[index - 1]?.value == null;
    const ends = points[index + 1]?.value == null;
    line += `${starts ? "M" : "L"}${place}`;
    area += `${starts ? `M${x(time)},100` : ""}L${place}${ends ? "V100Z" : ""}`;
  });
  return h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    h("path.area", { d: area }), h("path.line", { d: line }));
}

/** @param {Point[]} points */
export function sparkline(points) {
  return h("svg.sparkline", { "aria-hidden": "true" }, curve(points, scales(points)));
}

/**
 * @param {Point[]} points
 * @param {number} time
 */
function nearest(points, time) {
  const distances = points.map((point) => Math.abs(point.time - time));
  return distances.indexOf(Math.min(...distances));
}

/**
 * @param {object} chart
 * @param {string} chart.title
 * @param {string} chart.unit
 * @param {Point[]} chart.points
 * @param {string} [chart.tone]
 */
export function chartCard({ title, unit, points, tone }) {
  const scale = scales(points);
  const { end, span, levels, x, y } = scale;
  const index = cursor === null ? points.length - 1 : nearest(points, cursor);
  const { time, value } = points[index] ?? { time: end, value: null };
  const reading = value === null ? "unknown" : `${rate(value)} ${unit}`;
  const every = TICKS_MS.find((size) => span / size <= 5) ?? span;
  const ticks = [];
  for (let tick = Math.ceil((end - span) / every) * every; tick <= end; tick += every) ticks.push(tick);

  const plot = h("svg", { "aria-hidden": "true" },
    levels.map((level) => [
      h("line.grid", { x2: "100%", y1: `${y(level)}%`, y2: `${y(level)}%` }),
      h("text.level", { x: -8, y: `${y(level)}%` }, compact(level)),
    ]),
    ticks.map((tick) => [
      h("line.grid", { x1: `${x(tick)}%`, x2: `${x(tick)}%`, y1: "100%", y2: "103%" }),
      h("text.tick", { x: `${x(tick)}%`, y: "100%", dy: 19 }, clock(tick).slice(0, every < 60_000 ? 8 : 5)),
    ]),
    curve(points, scale),
    cursor !== null && h("line.cursor", { x1: `${x(time)}%`, x2: `${x(time)}%`, y2: "100%" }),
    value !== null && h("circle", { cx: `${x(time)}%`, cy: `${y(value)}%`, r: 3 }),
    points.every((point) => point.value === null) && h("text.tick", { x: "50%", y: "50%" }, "Not measured"));

  return card([title, h("span.unit", {}, unit)], value !== null && `${reading} at ${clock(time)}`, h("div.chart", {
    class: tone,
    tabindex: 0,
    role: "img",
    "aria-label": `${title}: ${reading} at ${clock(time)}. The arrow keys move through time.`,
    onpointerleave: () => pointAt(null),
    onblur: () => pointAt(null),
    onpointermove: (/** @type {PointerEvent & { currentTarget: Element }} */ event) => {
      const { right, width } = event.currentTarget.getBoundingClientRect();
      pointAt(end - ((right - event.clientX) / width) * span);
    },
    onkeydown: (/** @type {KeyboardEvent} */ event) => {
      const next = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: points.length - 1 }[event.key];
      if (next === undefined || event.altKey) return;
      event.preventDefault();
      pointAt(points[next]?.time ?? time);
    },
  }, plot));
}
