// The list of streams, the choice of one, and the connection to the daemon.

import { Refused, Unauthorized, deleteStream, hasToken, historyOf, listStreams, setToken } from "./daemon.js";
import { refreshDays } from "./days.js";
import { byId } from "./dom.js";
import { addressOf, drawList } from "./list.js";
import { drawStream, remember } from "./stream.js";

// A longer list costs the daemon more and is no use to read; the filter finds the rest.
const MAX_LISTED = 100;
// How often the list and the chosen stream's history are refreshed.
const POLL_MS = 2000;
// While the daemon is in one of these states, it may have streams that it does not list yet.
const STARTING = { restoring: "Restoring saved streams", connecting: "Connecting to Kafka" };
let listing = null;
let wantedHealth = "";
let chosen = null;
let history = [];
// The daemon's history of the chosen stream: undefined until it comes, and null if there is no such stream.
let past;
let frame = null;
let timer = null;
let polls = 0;

function showStatus(text, tone) {
  document.body.classList.toggle("disconnected", tone === "lost");
  Object.assign(byId("connection"), { textContent: text, className: tone });
}

// "Live" beside a stream is read as a claim about that stream.
function statusOf(row) {
  if (listing.readiness in STARTING) return [STARTING[listing.readiness], "warn"];
  if (chosen !== null && !row) return ["No such stream", "bad"];
  if (!row || ["ok", "learning"].includes(row.health)) return ["Live", "good"];
  return [row.health === "incident" ? "Stream has an incident" : `Stream is ${row.health}`, "bad"];
}

function redraw() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    if (chosen === null || byId("content").hidden) return;
    drawStream(chosen, past, history, listing.readiness in STARTING);
  });
}

// The address always names the stream that is shown, so that a copy of it, and Back, lead to the same one.
function choose() {
  const named = new URLSearchParams(location.hash.slice(1)).get("stream");
  const name = named || (chosen ?? listing.streams[0]?.stream ?? null);
  if (!named && name !== null) window.history.replaceState(null, "", addressOf(name));
  if (name !== chosen) {
    [chosen, history, past] = [name, [], undefined];
    byId("failure").hidden = true;
    redraw();
  }
  drawList(listing, chosen, wantedHealth);
}

async function deleteChosen() {
  if (!confirm(`Delete the stream "${chosen}"? Its model and saved state are lost for good. Its next event starts it anew.`)) return;
  try {
    await deleteStream(chosen);
    chosen = null;
    window.history.replaceState(null, "", location.pathname);
    poll();
  } catch (error) {
    byId("failure").textContent = `${error.reason === "forbidden" ? "Not deleted" : "Deletion not confirmed"}: ${error.message}`;
    byId("failure").hidden = false;
  }
}

function show(part) {
  for (const id of ["login", "starting", "empty", "content"]) byId(id).hidden = id !== part;
}

// A new poll takes the place of one that is under way.
async function poll() {
  clearTimeout(timer);
  const number = ++polls;
  try {
    const answer = await listStreams({ limit: MAX_LISTED, match: byId("filter").value, health: wantedHealth });
    if (number !== polls) return;
    listing = answer;
    byId("starting-title").textContent = STARTING[listing.readiness] ?? "";
    show(listing.total ? "content" : listing.readiness in STARTING ? "starting" : "empty");
    choose();
    const latest = chosen === null ? undefined : await historyOf(chosen);
    if (number !== polls) return;
    await refreshDays(latest);
    if (number !== polls) return;
    past = latest;
    remember(history, past);
    showStatus(...statusOf(past?.row));
    redraw();
  } catch (error) {
    if (number !== polls) return;
    showStatus(`${error instanceof Refused ? `Refused: ${error.message}` : "Disconnected"}. Trying again…`, "lost");
    if (error instanceof Unauthorized) {
      showStatus("", "");
      byId("refused").hidden = !hasToken();
      show("login");
      byId("token").focus();
      return;
    }
  }
  timer = setTimeout(poll, POLL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  show(null);
  poll();
});
byId("filter").addEventListener("input", poll);
byId("healths").addEventListener("click", ({ target: { value } }) => {
  if (!value) return;
  wantedHealth = value === wantedHealth ? "" : value;
  poll();
});
byId("delete").addEventListener("click", deleteChosen);
byId("days-span").addEventListener("change", poll);
byId("from").addEventListener("change", redraw);
addEventListener("hashchange", poll);
addEventListener("resize", redraw);
poll();
