// What an operator needs first: traffic against its forecast, incidents, and the capacity advice.

import { axes, moment, segments } from "./chart.js";
import { byId, figure, html, percent, svg, whole } from "./dom.js";
import { duration, sizeOf } from "./health.js";

// Times before 1973 are taken to count from some start of the sender's own.
const FIRST_CLOCK_TIME = 1e8;
const LISTED_INCIDENTS = 3;
// The advice aims just under the allowed share, so only a record this many times over it is alarming.
const FAR_OVER = 1.25;
const DOUBTS = {
  silent: "This is from before the stream stopped.",
  lossy: "Events are being lost, so this may be too low.",
  behind: "This is for earlier traffic, not for that of now.",
  split: "This is for only a part of the stream, so it is too low.",
  suspect: "This may be wrong, for the reason given above.",
};
const PLANNED_SILENCE = "The stream has stopped. This follows the plan for a silence, which holds while a sender may be broken.";
const SHIFTS = new Map();

// What to add to a stream's times to get clock time. It is kept while it is about right, so that the axis holds still.
export function shiftOf(past) {
  if (!(past?.time < FIRST_CLOCK_TIME)) return 0;
  const came = past.update ? past.updated_at : Date.now() / 1000 - past.row.seconds_since_event;
  const [shift, kept] = [came - past.time, SHIFTS.get(past.row.stream)];
  if (!(Math.abs(shift - kept) < (past.horizon ?? 10))) SHIFTS.set(past.row.stream, shift);
  return SHIFTS.get(past.row.stream);
}

const span = (seconds) => (seconds < 1 ? `${figure(1000 * seconds)} ms` : `${figure(seconds)} s`);
const line = (text, style = "") => html("p", { class: style }, text);

// No forecast or advice was made where nothing was observed, so a row of nulls breaks them there.
function withHoles(rows, { traffic, horizon }) {
  const holes = traffic.filter(([, rate], i) => rate === null && traffic[i + 1]?.[1] === null).map(([time]) => time);
  return rows.flatMap((row, i) => {
    const hole = holes.find((time) => row[0] < time && time < rows[i + 1]?.[0]);
    return hole === undefined || rows[i + 1][0] - row[0] <= horizon ? [row] : [row, row.map((_, column) => (column ? null : hole))];
  });
}

// Each series is rows of [time, value]; the band's are [time, low, high].
function timeChart(past, frame, series, band = []) {
  const shift = shiftOf(past);
  const rows = [...Object.values(series).flat(), ...band];
  if (!rows.length) return line("The chart starts with the next update.", "note");
  const first = Math.min(...rows.map(([time]) => time));
  // A long silence is cut short, so that it does not squeeze the traffic before it.
  const silence = past.row.health === "silent" ? Math.min(past.row.seconds_since_event, (past.time - first) / 4) : 0;
  const last = Math.max(past.time + silence, past.time + (past.forecasts.length ? past.horizon : 0), ...rows.map(([time]) => time));
  // Early forecasts can be far too wide, and must not flatten the traffic.
  const { limit = [], ...others } = series;
  const highest = (some) => Math.max(0, ...some.map((row) => row.at(-1) ?? 0));
  const peak = highest(Object.values(others).flat()) || 1;
  const ceiling = 1.05 * Math.max(peak, Math.min(2 * peak, highest([...limit, ...band])));
  const { picture, add, x, y, top, bottom } = axes(frame, [first + shift, last + shift], [0, ceiling]);
  const point = (time, value) => `${x(time + shift)},${y(Math.min(value, ceiling))}`;
  const shade = (start, end, style, title) => {
    const left = x(Math.max(start, first) + shift);
    const width = Math.max(3, x(end + shift) - left);
    add("rect", { x: left, width, y: top, height: bottom - top, class: style }, svg("title", {}, title));
    if (width > 7 * title.length + 4) add("text", { x: left + 4, y: top + 12 }, title);
  };
  for (const { kind, since, until } of past.incidents) if ((until ?? past.time) >= first) shade(since, until ?? past.time, "incident", kind);
  if (silence) shade(past.time, last, "silence", "silent");
  for (const segment of segments(band.map(([, low]) => low))) {
    const edge = (column) => segment.map((i) => point(band[i][0], band[i][column]));
    add("polygon", { class: "band", points: [...edge(1), ...edge(2).reverse()].join(" ") });
  }
  for (const [style, values] of Object.entries(series)) {
    for (const segment of segments(values.map(([, value]) => value))) add("polyline", { class: style, points: segment.map((i) => point(...values[i])).join(" ") });
  }
  return picture;
}

function forecastText({ rate, quantiles, exceeded }, horizon, silent) {
  const record = exceeded["0.9"] === null ? "" :
    ` So far traffic went over the band ${percent(exceeded["0.9"])} of the time (aim 10%), and over the 99% line ${percent(exceeded["0.99"])} (aim 1%).`;
  const next = `Next ${figure(horizon)} s: about ${figure(rate)}/s, likely ${figure(quantiles["0.1"])} to ${figure(quantiles["0.9"])}.`;
  return (silent ? "No forecast while the stream is silent." : next) + record;
}

function drawTraffic(past, { outlook }) {
  const [shift, silent] = [shiftOf(past), past.row.health === "silent"];
  byId("traffic-title").textContent = outlook ? "Traffic and forecast, events per second" : past.unit === "changes of state" ? "Changes of state per second" : "Traffic, events per second";
  byId("band-key").hidden = !outlook;
  byId("forecast").textContent = outlook ? forecastText(outlook, past.horizon, silent) : "";
  // A forecast is drawn at the end of the horizon that it is for. The first also covers that horizon, so that one alone shows.
  const forecasts = withHoles(past.forecasts, past).map(([time, ...rest]) => [time + past.horizon, ...rest]);
  if (forecasts.length) forecasts.unshift(past.forecasts[0]);
  const frame = { width: byId("traffic").clientWidth, height: 230, label: "Traffic over time" };
  const series = { limit: forecasts.map((row) => [row[0], row[3]]), traffic: past.traffic };
  byId("traffic").replaceChildren(timeChart(past, frame, series, forecasts.map((row) => row.slice(0, 3))));
  byId("traffic-note").textContent = past.time === undefined ? "" :
    `Up to ${moment(past.time + shift)}.${shift ? " The stream's times are not dates, so its last update is drawn at the time it came." : ""}`;
  byId("incidents").replaceChildren(...past.incidents.slice(-LISTED_INCIDENTS).reverse().map((incident) => {
    const { kind, since, until } = incident;
    const length = until !== null ? `for ${duration(Math.round(until - since))}` : silent ? "until the silence" : "still going on";
    return html("li", {}, html("b", { class: "warn" }, kind), `${sizeOf(incident)}, from ${moment(since + shift)}, ${length}`);
  }));
}

function adviceOf(past, { capacity, capacity_reason: reason }) {
  if (!capacity?.service_rate) return [line(reason ?? "Start the daemon with --wait-target to get advice on capacity.", "note")];
  const { servers, service_rate: rate, wait_target: target, wait_probability: allowed, observed_over_target: observed, recent_over_target: recent } = capacity;
  const isPool = "model_servers" in capacity, now = past.row.servers ?? servers;
  const answer = isPool ? `Run ${whole(now)} server${now === 1 ? "" : "s"}` :
    `Serve ${figure(rate)} requests a second${servers > 1 ? ` on each of ${whole(servers)} servers` : ""}`;
  const record = observed == null ? line("The advice has no record yet.") : line(
    `Had the advice been followed, ${percent(observed, 3)} of ${whole(capacity.observed_events)} requests would have waited longer; lately ${percent(recent ?? observed, 3)}.`,
    observed > FAR_OVER * allowed ? "bad" : Math.max(observed, recent ?? 0) > allowed ? "warn" : "good");
  const frame = { width: byId("advice").clientWidth, height: 140, label: "Advised capacity against traffic" };
  const doubt = isPool && past.row.health === "silent" ? PLANNED_SILENCE : DOUBTS[past.row.health];
  return [
    html("p", {}, html("span", { class: "answer" }, answer), ` so that at most ${percent(allowed)} wait over ${span(target)}.`),
    record, doubt && line(doubt, "bad"), capacity.shortfall && line(`The target is out of reach: ${capacity.shortfall}.`, "bad"),
    html("p", { class: "note" }, html("span", { class: "model" }, "━ advised capacity, in all"), html("span", { class: "ink" }, "━ traffic")),
    timeChart(past, frame, { traffic: past.traffic, line: withHoles(past.advice, past) }),
    capacity.assumes && line(`This assumes that ${capacity.assumes}.`, "note"),
  ].filter(Boolean);
}

const occupancyOf = ({ occupancy, mean_dwell: dwells }) => Object.entries(occupancy).map(([label, share]) =>
  html("div", { class: "share" }, html("b", {}, label), html("meter", { value: share ?? 0 }),
    `${percent(share)} of the time${dwells[label] === null ? "" : `, ${span(dwells[label])} a visit`}`));

export function drawOperation(past, update) {
  byId("operation").hidden = !update && !past?.traffic.length;
  byId("advice-card").hidden = !update;
  if (byId("operation").hidden) return;
  drawTraffic(past, update ?? {});
  if (!update) return;
  const { summary } = update;
  byId("advice-title").textContent = summary.occupancy ? "Time in each state" : "Capacity";
  byId("advice").replaceChildren(...(summary.occupancy ? occupancyOf(summary) : adviceOf(past, summary)));
}
