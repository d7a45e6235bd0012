// A stream's health, age and loss in words, from its row of /v1/streams.

import { figure, percent } from "./dom.js";

const TONES = { ok: "good", silent: "bad", lossy: "bad", incident: "warn" };
const MEANINGS = {
  silent: "Silent: the figures below are from before it stopped",
  lossy: "Lossy: the model misses events, so its rates may be too low",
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

function meaning({ health, incident }) {
  if (MEANINGS[health]) return MEANINGS[health];
  const size = incident.kind === "pattern" ? "" : ` to ${figure(incident.size, 2)} times the usual ${figure(incident.usual_rate)}/s`;
  return INCIDENTS[incident.kind] + size;
}

export const toneOf = (row) => TONES[row?.health] ?? "";
export const briefHealth = (row) => (row.health === "incident" ? row.incident.kind : row.health);
export const fullHealth = (row) =>
  [meaning(row), `last event ${duration(row.seconds_since_event)} ago`, `${percent(row.lost_share)} of recent events lost`].join(" · ");
