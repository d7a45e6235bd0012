// A stream's health, age and loss in words, from its row of /v1/streams.

import { figure, percent } from "./dom.js";

// Any other health is a sickness.
const TONES = { ok: "good", learning: "", incident: "warn" };
const MEANINGS = {
  silent: "Silent: the figures below are from before it stopped",
  lossy: "Lossy: the model misses events, so its rates may be too low",
  split: "Split: the figures below cover only a part of the stream",
  suspect: "Suspect: the figures below may be wrong",
  learning: "Learning",
  ok: "OK",
};
const INCIDENTS = {
  surge: "Incident: a surge",
  drop: "Incident: a drop",
  pattern: "Incident: a new pattern of gaps at about the usual rate",
};
const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export function sizeOf({ kind, size, usual_rate: usual }) {
  return kind === "pattern" ? "" : ` to ${figure(size, 2)} times the usual ${figure(usual)}/s`;
}

function meaning({ health, incident, seconds_behind: behind }) {
  if (health === "behind") return `Behind: the figures below are ${duration(behind)} older than the traffic`;
  if (health !== "incident") return MEANINGS[health] ?? health;
  return INCIDENTS[incident.kind] + sizeOf(incident);
}

export const toneOf = (row) => (row ? TONES[row.health] ?? "bad" : "");
export const briefHealth = (row) => (row.health === "incident" ? row.incident.kind : row.health);
export const fullHealth = (row) =>
  [meaning(row), `last event ${duration(row.seconds_since_event)} ago`, `${percent(row.lost_share)} of recent events lost`].join(" · ");
