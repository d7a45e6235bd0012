// The list of streams, in the daemon's order, and the number in each state of health.

import { byId, figure, html, whole } from "./dom.js";
import { briefHealth, duration, fullHealth, toneOf } from "./health.js";

// A longer name gets a line of its own.
const LONG_NAME = 20;

export const addressOf = (stream) => `#${new URLSearchParams({ stream })}`;

// Each item keeps its element wherever it moves, so that the focus stays on the same stream.
function fill(parent, items, keyOf, make, update) {
  const focused = document.activeElement;
  const kept = new Map([...parent.children].map((element) => [element.dataset.key, element]));
  const elements = items.map((item) => {
    const element = kept.get(keyOf(item)) ?? make();
    element.dataset.key = keyOf(item);
    update(element, item);
    return element;
  });
  for (const element of kept.values()) if (!elements.includes(element)) element.remove();
  elements.forEach((element, index) => {
    if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
  });
  if (document.activeElement !== focused) focused.focus({ preventScroll: true });
}

const newLink = () => html("a", { class: "row" }, html("span", {}), html("small", {}), html("small", {}), html("small", {}));

export function drawList({ streams, total, counts }, chosen, wantedHealth) {
  byId("count").textContent = `${streams.length < total ? `${streams.length} of ` : ""}${whole(total)} stream${total === 1 ? "" : "s"}`;
  fill(byId("healths"), Object.entries(counts), ([health]) => health, () => html("button", {}), (button, [health, count]) => {
    Object.assign(button, { value: health, textContent: `${whole(count)} ${health}`, className: toneOf({ health }) });
    button.hidden = !count && health !== wantedHealth;
    button.setAttribute("aria-pressed", health === wantedHealth);
  });
  fill(byId("streams"), streams, (row) => row.stream, newLink, (link, row) => {
    const [name, health, rate, age] = link.children;
    link.href = addressOf(row.stream);
    link.title = `${row.stream}: ${fullHealth(row)}${row.health_reason ? `\n${row.health_reason}` : ""}`;
    link.setAttribute("aria-current", row.stream === chosen);
    Object.assign(name, { textContent: row.stream, className: row.stream.length > LONG_NAME ? "long" : "" });
    Object.assign(health, { textContent: briefHealth(row), className: toneOf(row) });
    rate.textContent = row.rate === null ? "–" : figure(row.rate);
    age.textContent = duration(row.seconds_since_event);
  });
}
