// Charts on clock time. A null value breaks a line or a band.

import { figure, svg } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [48, 24, 8, 20];
const TIME_LABEL_WIDTH = 80;
const DAY = 86400;
// Seconds between the marks of a time axis.
const STEPS = [0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, DAY, 2 * DAY, 7 * DAY];

const dateOf = (time) => new Date(Math.round(1000 * time));
export const moment = (time) => dateOf(time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });

function timeTicks(first, last, most) {
  const least = (last - first) / most;
  const step = STEPS.find((each) => each >= least) ?? DAY * Math.ceil(least / DAY);
  const zone = 60 * dateOf(last).getTimezoneOffset();
  const day = { day: "numeric", month: "short", year: step > 20 * DAY ? "2-digit" : undefined };
  const hour = { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, fractionalSecondDigits: step < 1 ? 3 : undefined };
  const ticks = [];
  for (let index = Math.ceil((first - zone) / step); index * step + zone <= last; index++) {
    const time = index * step + zone;
    ticks.push([time, dateOf(time).toLocaleString("en-GB", step >= DAY || (step >= 3600 && (index * step) % DAY === 0) ? day : hour)]);
  }
  return ticks;
}

function scale(values, start, end) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (high - low <= 1e-13 * Math.abs(high)) {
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

export function segments(values) {
  const found = [[]];
  values.forEach((value, index) => (value === null ? found.push([]) : found.at(-1).push(index)));
  return found.filter((segment) => segment.length);
}

// An empty chart with axes that hold these times and values.
export function axes({ width, height, label }, times, values) {
  const picture = svg("svg", { width, height, role: "img", "aria-label": label });
  const add = (...element) => picture.append(svg(...element));
  let [first, last] = [Math.min(...times), Math.max(...times)];
  if (last - first < 0.005) [first, last] = [first - 5, last + 5];
  const [x, y] = [scale([first, last], LEFT, width - RIGHT), scale(values.map((value) => Number(value.toPrecision(9))), height - BOTTOM, TOP)];
  for (const tick of y.ticks(4)) {
    add("line", { x1: LEFT, x2: width - RIGHT, y1: y(tick), y2: y(tick), class: "grid" });
    add("text", { x: LEFT - 5, y: y(tick) + 4, "text-anchor": "end" }, figure(tick, Math.abs(tick) < 1e-3 || tick >= 1e6 ? 2 : 5));
  }
  for (const [time, text] of timeTicks(first, last, Math.max(1, (width - LEFT - RIGHT) / TIME_LABEL_WIDTH))) {
    add("text", { x: Math.min(x(time), width - 3.4 * text.length), y: height - 4, "text-anchor": "middle" }, text);
  }
  return { picture, add, x, y, top: TOP, bottom: height - BOTTOM };
}

// A figure of the model over a stream's updates. `shift` turns their times into clock time.
export function chart(history, { values, errors = [], baseline = [], shift, ...frame }) {
  const edge = (sign) => errors.map((error, i) => (error === null ? null : Math.max(0, values[i] + 2 * sign * error)));
  const [lows, highs] = [edge(-1), edge(1)];
  const known = [...values, ...baseline, ...lows, ...highs].filter((value) => value !== null);
  if (!known.length) return svg("svg", { height: 0 });
  const times = history.map((update) => update.time + shift);
  const { picture, add, x, y, bottom } = axes(frame, times, known);
  const points = (segment, series) => segment.map((i) => `${x(times[i])},${y(series[i])}`).join(" ");
  for (const segment of segments(lows)) add("polygon", { class: "band", points: `${points(segment, lows)} ${points(segment.reverse(), highs)}` });
  history.forEach(({ reason }, i) => {
    if (reason !== "change" && reason !== "refit") return;
    add("line", { x1: x(times[i]), x2: x(times[i]), y1: TOP, y2: bottom, class: reason }, svg("title", {}, reason));
  });
  for (const segment of segments(baseline)) add("polyline", { class: "baseline", points: points(segment, baseline) });
  for (const segment of segments(values)) add("polyline", { class: "line", points: points(segment, values) });
  // The latest figures as marks, since a single update makes neither a line nor a band.
  const now = x(times.at(-1));
  const has = (series) => Number.isFinite(series.at(-1));
  if (has(lows)) add("line", { x1: now, x2: now, y1: y(lows.at(-1)), y2: y(highs.at(-1)), class: "line" });
  if (has(baseline)) add("circle", { cx: now, cy: y(baseline.at(-1)), r: 3, class: "arrow" });
  if (has(values)) add("circle", { cx: now, cy: y(values.at(-1)), r: 3, class: "dot" });
  return picture;
}
