// Requests to the daemon. EventSource cannot send a token, so updates are read with fetch.

// Streams asked for at a time: within the route's limit, and few requests for a full daemon.
const PAGE_ROWS = 5000;
// A request that takes longer counts as a lost connection.
const TIMEOUT_MS = 10000;
let token = sessionStorage.getItem("token");

export class Unauthorized extends Error {}
export const hasToken = () => Boolean(token);

export function setToken(value) {
  token = value;
  sessionStorage.setItem("token", value);
}

async function get(path, query, signal) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`, { headers, signal, cache: "no-store" });
  if (answer.status === 401) throw new Unauthorized();
  if (!answer.ok) throw new Error(`HTTP ${answer.status}`);
  return answer;
}

export async function listStreams() {
  const rows = [];
  for (let after = ""; after !== null; ) {
    const page = await (await get("v1/streams", { after, limit: PAGE_ROWS }, AbortSignal.timeout(TIMEOUT_MS))).json();
    rows.push(...page.streams);
    after = page.next;
  }
  return rows;
}

// Returns when the daemon ends the subscription.
export async function subscribe(stream, signal, onOpen, onUpdate) {
  const reader = (await get("v1/updates", { stream }, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  onOpen();
  for (let rest = ""; ; ) {
    const { value, done } = await reader.read();
    if (done || signal.aborted) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) onUpdate(JSON.parse(line.slice(5)));
  }
}
