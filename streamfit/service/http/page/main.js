// The list of streams, the choice of one, and the connection to the daemon.

import { Unauthorized, deleteStream, hasToken, historyOf, listStreams, setToken, subscribe } from "./daemon.js";
import { byId } from "./dom.js";
import { toneOf } from "./health.js";
import { drawList } from "./list.js";
import { drawStream, remember } from "./stream.js";

// A longer list costs the daemon more and is no use to read; the filter finds the rest.
const MAX_LISTED = 100;
// How often the list and the chosen stream's history are refreshed, and a lost subscription is tried again.
const POLL_MS = 2000;
let listing = null;
let wantedHealth = "";
let chosen = null;
let history = [];
// The daemon's history of the chosen stream: undefined until it comes, and null if there is no such stream.
let past;
let subscription = null;
let frame = null;
let timer = null;
let polls = 0;
let connected = false;

function showConnection(live) {
  connected = live;
  // "Live" beside a stream is read as a claim about that stream.
  const row = past?.row;
  const sickness = row?.health === "incident" ? "Stream has an incident" : toneOf(row) === "bad" && `Stream is ${row.health}`;
  const status = chosen !== null && past === null ? "No such stream" : sickness || "Live";
  document.body.classList.toggle("disconnected", !live);
  byId("connection").className = !live ? "" : status === "Live" ? "good" : "bad";
  byId("connection").textContent = live ? status : "Disconnected. Trying again…";
}

function redraw() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    if (chosen === null || byId("content").hidden) return;
    drawStream(chosen, past, history);
  });
}

function unsubscribe() {
  subscription?.abort();
  subscription = null;
}

async function follow() {
  const controller = (subscription = new AbortController());
  const onUpdate = (update) => {
    remember(history, update);
    redraw();
  };
  // However it ends, the next poll subscribes again.
  await subscribe(chosen, controller.signal, () => showConnection(true), onUpdate).catch(() => {});
  if (controller.signal.aborted) return;
  subscription = null;
  showConnection(false);
}

function choose() {
  const name = new URLSearchParams(location.hash.slice(1)).get("stream") || (chosen ?? listing.streams[0]?.stream ?? null);
  if (name !== chosen) {
    unsubscribe();
    [chosen, history, past] = [name, [], undefined];
    byId("failure").hidden = true;
  }
  if (chosen !== null && !subscription) follow();
  drawList(listing, chosen, wantedHealth);
}

async function deleteChosen() {
  if (!confirm(`Delete the stream "${chosen}"? Its model and saved state are lost for good. Its next event starts it anew.`)) return;
  try {
    await deleteStream(chosen);
    unsubscribe();
    chosen = null;
    window.history.replaceState(null, "", location.pathname);
    poll();
  } catch (error) {
    byId("failure").textContent = `Not deleted: ${error.message}`;
    byId("failure").hidden = false;
  }
}

function show(part) {
  for (const id of ["login", "empty", "content"]) byId(id).hidden = id !== part;
}

// A new poll takes the place of one that is under way.
async function poll() {
  clearTimeout(timer);
  const number = ++polls;
  try {
    const answer = await listStreams({ limit: MAX_LISTED, match: byId("filter").value, health: wantedHealth });
    if (number !== polls) return;
    listing = answer;
    show(listing.total ? "content" : "empty");
    choose();
    const latest = chosen === null ? undefined : await historyOf(chosen);
    if (number !== polls) return;
    past = latest;
    if (chosen === null || connected) showConnection(true);
    redraw();
  } catch (error) {
    if (number !== polls) return;
    unsubscribe();
    showConnection(error instanceof Unauthorized);
    if (error instanceof Unauthorized) {
      byId("connection").textContent = "";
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
byId("from").addEventListener("change", redraw);
addEventListener("hashchange", poll);
addEventListener("resize", redraw);
poll();
