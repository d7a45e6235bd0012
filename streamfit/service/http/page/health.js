// A stream's health, age and loss in words, from its row of /v1/streams.

import { figure } from "./dom.js";

const TONES = { ok: "good", silent: "bad", lossy: "bad" };
const MEANINGS = {
  silent: "Silent: the model describes the stream as it was before it stopped",
  lossy: "Lossy: the model misses events, so its rates may be too low",
  learning: "Learning",
  ok: "OK",
};
const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];

function age({ seconds_since_event: seconds }) {
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

const loss = (row) => `${figure(100 * row.lost_share, 2)}%`;

export const toneOf = (row) => TONES[row?.health] ?? "";
export const briefHealth = (row) => [row.health, age(row), row.lost_share && `${loss(row)} lost`].filter(Boolean).join(" · ");
export const fullHealth = (row) =>
  [MEANINGS[row.health] ?? row.health, `last event ${age(row)}`, `${loss(row)} of recent events lost`].join(" · ");
