// A small chart of the last ten minutes.

import { h, svg } from "./dom.js";

const [WIDTH, HEIGHT, STEP_MS, STEPS] = [300, 64, 10_000, 60];

/** The points of one pool as a value for each step, oldest first. The current step counts once it has a point. */
export function series(points, now, key) {
  const byStep = new Map(
    points.map((point) => [Math.floor(Date.parse(point.at) / STEP_MS), point[key] ?? 0]),
  );
  const current = Math.floor(Date.parse(now) / STEP_MS);
  const last = byStep.has(current) ? current : current - 1;
  return Array.from({ length: STEPS }, (_, index) => byStep.get(last - STEPS + 1 + index) ?? 0);
}

/** `lines` are `[tone, values]`. The first is the one whose peak is shown. */
export function chart(title, value, format, ...lines) {
  const [peak, top] = [
    Math.max(...lines[0][1]),
    Math.max(...lines.flatMap(([, values]) => values)),
  ];
  const draw = ([tone, values]) => {
    const place = (value, index) =>
      `${((index * WIDTH) / (STEPS - 1)).toFixed(1)},${(HEIGHT - 1 - (value / (top || 1)) * (HEIGHT - 6)).toFixed(1)}`;
    const points = values.map(place).join(" ");
    return svg(
      "g",
      { class: tone },
      svg("polygon", { points: `0,${HEIGHT} ${points} ${WIDTH},${HEIGHT}` }),
      svg("polyline", { points }),
    );
  };
  const drawn = lines.filter(([, values], index) => index === 0 || values.some(Boolean));
  const label = `${title} over the last ten minutes, with a peak of ${format(peak)}`;
  return h(
    "figure.chart",
    h(
      "figcaption",
      h("span.quiet", title),
      h("strong", value),
      h("span.quiet.peak", peak > 0 ? `peak ${format(peak)}` : ""),
    ),
    svg(
      "svg",
      {
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": label,
      },
      drawn.map(draw),
    ),
  );
}
