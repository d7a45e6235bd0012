// The list of streams, the choice of one, and the connection to the daemon.

import { Unauthorized, hasToken, listStreams, setToken, subscribe } from "./daemon.js";
import { byId, html, whole } from "./dom.js";
import { briefHealth, toneOf } from "./health.js";
import { drawStream, remember } from "./stream.js";

// A longer list is slow to draw and no use to read; the filter finds the rest.
const MAX_LISTED = 200;
// How often the list of streams is refreshed, and a lost subscription is tried again.
const POLL_MS = 2000;
let rows = [];
let chosen = null;
let history = [];
let subscription = null;
let frame = null;
let connected = false;

const linkTo = (stream) => `#${new URLSearchParams({ stream })}`;

function showConnection(live) {
  connected = live;
  // "Live" beside a stream is read as a claim about that stream.
  const row = rows.find((each) => each.stream === chosen);
  const gone = chosen !== null && !row;
  const status = gone ? "No such stream" : toneOf(row) === "bad" ? `Stream is ${row.health}` : "Live";
  document.body.classList.toggle("disconnected", !live);
  byId("connection").className = !live ? "" : status === "Live" ? "good" : "bad";
  byId("connection").textContent = live ? status : "Disconnected. Trying again…";
}

function drawList() {
  const wanted = byId("filter").value.toLowerCase();
  const matches = rows.filter((row) => row.stream.toLowerCase().includes(wanted));
  const listed = matches.slice(0, MAX_LISTED);
  byId("count").textContent =
    `${listed.length < rows.length ? `${listed.length} of ` : ""}${whole(rows.length)} stream${rows.length === 1 ? "" : "s"}`;
  // Links are reused, so that a refresh takes neither the focus nor a click away.
  const list = byId("streams");
  while (list.children.length > listed.length) list.lastChild.remove();
  listed.forEach((row, index) => {
    const { stream, received } = row;
    const link = list.children[index] ?? list.appendChild(html("a", {}, html("span", {}), html("small", {}), html("small", {})));
    link.href = linkTo(stream);
    link.title = `${stream}: ${whole(received)} events received`;
    link.setAttribute("aria-current", stream === chosen);
    link.firstChild.textContent = stream;
    link.children[1].textContent = whole(received);
    link.lastChild.textContent = briefHealth(row);
    link.lastChild.className = toneOf(row);
  });
}

function redraw() {
  frame ??= requestAnimationFrame(() => {
    frame = null;
    if (chosen === null || byId("content").hidden) return;
    drawStream(chosen, rows.find((row) => row.stream === chosen), history);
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
  const name = new URLSearchParams(location.hash.slice(1)).get("stream") || (chosen ?? rows[0]?.stream ?? null);
  if (name !== chosen) {
    unsubscribe();
    [chosen, history] = [name, []];
  }
  if (chosen === null || connected) showConnection(true);
  if (chosen !== null && !subscription) follow();
  drawList();
  redraw();
}

function show(part) {
  for (const id of ["login", "empty", "content"]) byId(id).hidden = id !== part;
}

async function poll() {
  try {
    rows = await listStreams();
    show(rows.length ? "content" : "empty");
    choose();
  } catch (error) {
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
  // A long list costs the daemon more, so it is asked for less often.
  setTimeout(poll, POLL_MS + rows.length);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  show(null);
  poll();
});
byId("filter").addEventListener("input", drawList);
byId("from").addEventListener("change", redraw);
addEventListener("hashchange", choose);
addEventListener("resize", redraw);
poll();
