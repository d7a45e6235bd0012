// The list of streams, in the daemon's order, and the number in each state of health.

import { byId, figure, html, whole } from "./dom.js";
import { briefHealth, duration, fullHealth, toneOf } from "./health.js";

// Elements are reused, so that a refresh takes neither the focus nor a click away.
function fill(parent, items, make, update) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  items.forEach((item, index) => update(parent.children[index] ?? parent.appendChild(make()), item));
}

const newLink = () => html("a", { class: "row" }, html("span", {}), html("small", {}), html("small", {}), html("small", {}));

export function drawList({ streams, total, counts }, chosen, wantedHealth) {
  byId("count").textContent = `${streams.length < total ? `${streams.length} of ` : ""}${whole(total)} stream${total === 1 ? "" : "s"}`;
  fill(byId("healths"), Object.entries(counts), () => html("button", {}), (button, [health, count]) => {
    Object.assign(button, { value: health, textContent: `${whole(count)} ${health}`, className: toneOf({ health }) });
    button.hidden = !count && health !== wantedHealth;
    button.setAttribute("aria-pressed", health === wantedHealth);
  });
  fill(byId("streams"), streams, newLink, (link, row) => {
    const [name, health, rate, age] = link.children;
    link.href = `#${new URLSearchParams({ stream: row.stream })}`;
    link.title = `${row.stream}: ${fullHealth(row)}`;
    link.setAttribute("aria-current", row.stream === chosen);
    name.textContent = row.stream;
    Object.assign(health, { textContent: briefHealth(row), className: toneOf(row) });
    rate.textContent = row.rate === null ? "–" : figure(row.rate);
    age.textContent = duration(row.seconds_since_event);
  });
}
