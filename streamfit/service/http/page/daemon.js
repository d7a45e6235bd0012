// Requests to the daemon. EventSource cannot send a token, so updates are read with fetch.

// A request that takes longer counts as a lost connection.
const TIMEOUT_MS = 10000;
let token = sessionStorage.getItem("token");

export class Unauthorized extends Error {}
export const hasToken = () => Boolean(token);

export function setToken(value) {
  token = value;
  sessionStorage.setItem("token", value);
}

async function ask(path, query, signal = AbortSignal.timeout(TIMEOUT_MS), method = "GET") {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  // Under the page's own policy of no referrer, a browser may send a DELETE with the Origin "null".
  const options = { method, headers, signal, cache: "no-store", referrerPolicy: "same-origin" };
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`, options);
  if (answer.status === 401) throw new Unauthorized("the token was refused");
  if (answer.ok) return answer;
  const { error = `HTTP ${answer.status}`, reason } = await answer.json().catch(() => ({}));
  throw Object.assign(new Error(error), { reason });
}

export const listStreams = async (query) => (await ask("v1/streams", { order: "health", ...query })).json();
export const deleteStream = (stream) => ask(`v1/streams/${encodeURIComponent(stream)}`, {}, undefined, "DELETE");

// Null if the daemon has no such stream.
export async function historyOf(stream) {
  try {
    return await (await ask("v1/history", { stream })).json();
  } catch (error) {
    if (error.reason === "unknown_stream") return null;
    throw error;
  }
}

// Returns when the daemon ends the subscription.
export async function subscribe(stream, signal, onOpen, onUpdate) {
  const reader = (await ask("v1/updates", { stream }, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  onOpen();
  for (let rest = ""; ; ) {
    const { value, done } = await reader.read();
    if (done || signal.aborted) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) onUpdate(JSON.parse(line.slice(5)));
  }
}
