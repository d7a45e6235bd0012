// Requests to the daemon. None stays open, since a browser allows all its tabs only six connections to one host.

// A request that takes longer counts as a lost connection.
const TIMEOUT_MS = 10000;
let token = sessionStorage.getItem("token");

export class Unauthorized extends Error {}
export class Refused extends Error {}
export const hasToken = () => Boolean(token);

export function setToken(value) {
  token = value;
  sessionStorage.setItem("token", value);
}

async function ask(path, query, method = "GET") {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  // Under the page's own policy of no referrer, a browser may send a DELETE with the Origin "null".
  const options = { method, headers, signal: AbortSignal.timeout(TIMEOUT_MS), cache: "no-store", referrerPolicy: "same-origin" };
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`, options);
  if (answer.status === 401) throw new Unauthorized("the token was refused");
  if (answer.ok) return answer;
  const { error = `HTTP ${answer.status}`, reason } = await answer.json().catch(() => ({}));
  throw Object.assign(new Refused(error), { reason });
}

export const listStreams = async (query) => (await ask("v1/streams", { order: "health", ...query })).json();
export const deleteStream = (stream) => ask(`v1/streams/${encodeURIComponent(stream)}`, {}, "DELETE");

// Null if the daemon has no such stream, or no forecast for it.
async function about(path, query) {
  try {
    return await (await ask(path, query)).json();
  } catch (error) {
    if (["unknown_stream", "no_forecast"].includes(error.reason)) return null;
    throw error;
  }
}

export const historyOf = (stream) => about("v1/history", { stream });
export const forecastOf = (stream, ahead) => about("v1/forecast", { stream, ahead, step: "1h" });
