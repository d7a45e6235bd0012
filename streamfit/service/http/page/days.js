// The last day or week by the hour, and the forecast of the next.

import { axes, moment, segments } from "./chart.js";
import { forecastOf } from "./daemon.js";
import { byId, figure } from "./dom.js";
import { shiftOf } from "./traffic.js";

const HOUR = 3600;
// A younger stream has too few hours to draw.
const LEAST_AGE = 3 * HOUR;
// A forecast costs the daemon far more than a poll. It is renewed after this long, by our clock or the stream's.
const RENEWAL_SECONDS = 60;
// A forecast whose highest hour is within this share of its lowest has no peak to speak of.
const FLAT = 0.05;
let kept = null;

export async function refreshDays(past) {
  const [update, hours, now] = [past?.update, Number(byId("days-span").value), Date.now() / 1000];
  if (!update?.outlook || update.time - update.started < LEAST_AGE) return void (kept = null);
  const key = JSON.stringify([update.stream, update.started, hours]);
  if (kept?.key === key && Math.max(now - kept.asked, Math.abs(update.time - kept.time)) < RENEWAL_SECONDS) return;
  kept = { key, hours, asked: now, time: update.time, forecast: await forecastOf(update.stream, `${hours}h`) };
}

function peakText({ times, rate, quantiles }, shift) {
  const peak = rate.indexOf(Math.max(...rate));
  const size = `about ${figure(rate[peak])}/s, likely ${figure(quantiles["0.1"][peak])} to ${figure(quantiles["0.9"][peak])}`;
  if (Math.min(...rate) >= (1 - FLAT) * rate[peak]) return `No peak stands out: ${size}.`;
  return `The peak is expected in the hour from ${moment(times[peak] + shift)}: ${size}.`;
}

export function drawDays(past) {
  const forecast = kept?.forecast;
  byId("days-card").hidden = !forecast || forecast.stream !== past?.row.stream;
  if (byId("days-card").hidden) return;
  const [shift, { times, rate, quantiles, notes }, { health }] = [shiftOf(past), forecast, past.row];
  const [pastTimes, pastRates] = [forecast.past.times.slice(-kept.hours), forecast.past.rate.slice(-kept.hours)];
  // The 99% line can be far above the rest, and must not flatten it.
  const peak = Math.max(...pastRates, ...rate, ...quantiles["0.9"]) || 1;
  const ceiling = 1.05 * Math.max(peak, Math.min(1.5 * peak, Math.max(...quantiles["0.99"])));
  const frame = { width: byId("days").clientWidth, height: 230, label: "Hourly traffic and its forecast" };
  const span = [pastTimes[0] ?? times[0], times.at(-1) + HOUR].map((time) => time + shift);
  const { picture, add, x, y, top, bottom } = axes(frame, span, [0, ceiling]);
  const points = (starts, values) => starts.map((start, i) => `${x(start + HOUR / 2 + shift)},${y(Math.min(values[i], ceiling))}`);
  add("polygon", { class: "band", points: [...points(times, quantiles["0.1"]), ...points(times, quantiles["0.9"]).reverse()].join(" ") });
  add("polyline", { class: "limit", points: points(times, quantiles["0.99"]).join(" ") });
  add("polyline", { class: "line", points: points(times, rate).join(" ") });
  const traffic = points(pastTimes, pastRates);
  for (const segment of segments(pastRates)) add("polyline", { class: "traffic", points: segment.map((i) => traffic[i]).join(" ") });
  add("line", { class: "baseline", x1: x(times[0] + shift), x2: x(times[0] + shift), y1: top, y2: bottom });
  byId("days").replaceChildren(picture);
  byId("peak").textContent = peakText(forecast, shift);
  const doubt = ["ok", "learning", "incident"].includes(health) ? [] : [`The stream is ${health}, so this may be wrong or out of date`];
  byId("days-note").textContent = [...doubt, ...notes].map((note) => `${note}.`).join(" ");
}
