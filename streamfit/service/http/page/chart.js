// A chart over a stream's updates. A null value breaks a line or a band.

import { figure, svg } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [48, 16, 8, 20];
const UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"]];

function scale(values, start, end) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (high - low <= 1e-9 * Math.abs(high)) {
    const margin = Math.abs(high) / 10 || 1;
    [low, high] = [low - margin, high + margin];
  }
  const place = (value) => start + ((value - low) / (high - low)) * (end - start);
  place.ticks = (most) => {
    const power = 10 ** Math.floor(Math.log10((high - low) / most));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power * most >= (high - low) * 0.8);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  };
  return place;
}

function runs(values) {
  const found = [[]];
  values.forEach((value, index) => (value === null ? found.push([]) : found.at(-1).push(index)));
  return found.filter((run) => run.length);
}

export function chart(history, { width, height, label, values, errors = [], baseline = [] }) {
  const picture = svg("svg", { width, height, role: "img", "aria-label": label });
  const edge = (sign) => errors.map((error, i) => (error === null ? null : Math.max(0, values[i] + 2 * sign * error)));
  const [lows, highs] = [edge(-1), edge(1)];
  const known = [...values, ...baseline, ...lows, ...highs].filter((value) => value !== null);
  if (!known.length) return picture;
  const seconds = history.map((update) => update.time - update.started);
  const [size, unit] = UNITS.find(([size]) => seconds.at(-1) - seconds[0] >= 4 * size) ?? [1, "s"];
  const times = seconds.map((time) => time / size);
  const [x, y] = [scale(times, LEFT, width - RIGHT), scale(known, height - BOTTOM, TOP)];
  const add = (...element) => picture.append(svg(...element));
  for (const tick of y.ticks(4)) {
    add("line", { x1: LEFT, x2: width - RIGHT, y1: y(tick), y2: y(tick), class: "grid" });
    add("text", { x: LEFT - 5, y: y(tick) + 4, "text-anchor": "end" }, figure(tick, Math.abs(tick) < 1e-3 || tick >= 1e6 ? 2 : 5));
  }
  for (const tick of history.length > 1 ? x.ticks(Math.max(3, width / 110)) : times) {
    add("text", { x: x(tick), y: height - 4, "text-anchor": "middle" }, `${tick.toLocaleString("en")} ${unit}`);
  }
  const points = (run, series) => run.map((i) => `${x(times[i])},${y(series[i])}`).join(" ");
  for (const run of runs(lows)) add("polygon", { class: "band", points: `${points(run, lows)} ${points(run.reverse(), highs)}` });
  history.forEach(({ reason }, i) => {
    if (reason !== "change" && reason !== "refit") return;
    add("line", { x1: x(times[i]), x2: x(times[i]), y1: TOP, y2: height - BOTTOM, class: reason }, svg("title", {}, reason));
  });
  for (const run of runs(baseline)) add("polyline", { class: "baseline", points: points(run, baseline) });
  for (const run of runs(values)) add("polyline", { class: "line", points: points(run, values) });
  // The latest figures as marks, since a single update makes neither a line nor a band.
  const now = x(times.at(-1));
  const has = (series) => Number.isFinite(series.at(-1));
  if (has(lows)) add("line", { x1: now, x2: now, y1: y(lows.at(-1)), y2: y(highs.at(-1)), class: "line" });
  if (has(baseline)) add("circle", { cx: now, cy: y(baseline.at(-1)), r: 3, class: "arrow" });
  if (has(values)) add("circle", { cx: now, cy: y(values.at(-1)), r: 3, class: "dot" });
  return picture;
}
