// A small chart of the last ten minutes.

import { h, svg } from "./dom.js";

const WIDTH = 300;
const HEIGHT = 64;
/** The room below the lowest value and above the highest, so that a line is not cut off. */
const BOTTOM_MARGIN = 1;
const TOP_MARGIN = 5;
const STEP_MS = 10_000;
const STEPS = 60;

/**
 * Turns one pool's points into a value of `key` for each step, oldest first. The current step is
 * included only once it has a point.
 */
export function series(points, now, key) {
  const valuesByStep = new Map();
  for (const point of points) {
    valuesByStep.set(stepOf(point.at), point[key]);
  }
  const current = stepOf(now);
  const last = valuesByStep.has(current) ? current : current - 1;
  const first = last - STEPS + 1;
  return Array.from({ length: STEPS }, (_, index) => valuesByStep.get(first + index) ?? 0);
}

function stepOf(time) {
  return Math.floor(Date.parse(time) / STEP_MS);
}

/**
 * Each of `lines` has a `tone` and `values`. The caption has `current`, and the first line's peak
 * as `format` writes it. Any other line is drawn only if it is not all zeros.
 */
export function chart({ title, current, format, lines }) {
  const [mainLine, ...otherLines] = lines;
  const peak = Math.max(...mainLine.values);
  const highest = Math.max(...lines.flatMap((line) => line.values));
  const drawn = [mainLine, ...otherLines.filter((line) => line.values.some(Boolean))];
  const caption = h(
    "figcaption",
    h("span.quiet", title),
    h("strong", current),
    h("span.quiet.peak", peak > 0 ? `peak ${format(peak)}` : ""),
  );
  const attributes = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${title} over the last ten minutes, with a peak of ${format(peak)}`,
  };
  const shapes = drawn.map((line) => drawLine(line, highest));
  return h("figure.chart", caption, svg("svg", attributes, shapes));
}

function drawLine({ tone, values }, highest) {
  const points = values.map((value, index) => position(value, index, highest)).join(" ");
  const area = svg("polygon", { points: `0,${HEIGHT} ${points} ${WIDTH},${HEIGHT}` });
  return svg("g", { class: tone }, area, svg("polyline", { points }));
}

function position(value, index, highest) {
  const share = highest > 0 ? value / highest : 0;
  const x = (index * WIDTH) / (STEPS - 1);
  const y = HEIGHT - BOTTOM_MARGIN - share * (HEIGHT - BOTTOM_MARGIN - TOP_MARGIN);
  return `${x.toFixed(1)},${y.toFixed(1)}`;
}
