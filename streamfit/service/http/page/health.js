// A stream's health, age and loss in words, from its row of /v1/streams.

import { figure } from "./dom.js";

const TONES = { ok: "good", silent: "bad", lossy: "bad", incident: "warn" };
const MEANINGS = {
  silent: "Silent: the model describes the stream as it was before it stopped",
  lossy: "Lossy: the model misses events, so its rates may be too low",
  learning: "Learning",
  ok: "OK",
};
const INCIDENTS = {
  surge: "Incident: a surge far above the stream's usual rate",
  drop: "Incident: a drop far below the stream's usual rate",
  pattern: "Incident: a new pattern of gaps at about the usual rate",
};
const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];

function age({ seconds_since_event: seconds }) {
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

const meaning = (row) => MEANINGS[row.health] ?? INCIDENTS[row.incident?.kind] ?? row.health;
const loss = (row) => `${figure(100 * row.lost_share, 2)}%`;

export const toneOf = (row) => TONES[row?.health] ?? "";
export const briefHealth = (row) => [row.health, age(row), row.lost_share && `${loss(row)} lost`].filter(Boolean).join(" · ");
export const fullHealth = (row) =>
  [meaning(row), `last event ${age(row)}`, `${loss(row)} of recent events lost`].join(" · ");
