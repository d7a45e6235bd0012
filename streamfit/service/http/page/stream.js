// One stream's history, and the cards that show it.

import { byBranch } from "./branches.js";
import { chart } from "./chart.js";
import { drawDays } from "./days.js";
import { diagram, legendOf } from "./diagram.js";
import { byId, figure, html, singular, whole } from "./dom.js";
import { checksOf } from "./checks.js";
import { fullHealth, toneOf } from "./health.js";
import { errorOf, nounOf, ratesOf, stateName, valueOf } from "./rates.js";
import { drawOperation, shiftOf } from "./traffic.js";

// About one for each pixel or two of a chart.
const MAX_UPDATES = 400;
// With more rates than this, they are shown one state at a time.
const MAX_CHARTS = 12;

// Changes and refits are marked by their counts, since most updates fall between two polls.
export function remember(history, past) {
  const [update, last] = [past?.update && byBranch(past.update), history.at(-1)];
  if (!update || last?.started !== update.started || update.events < last.events) history.length = 0;
  if (!update) return;
  const [changes, refits, before] = [past.row.changes, past.row.refits.adopted, history.at(-1)];
  if (before?.events === update.events) return void Object.assign(before, update, { reason: before.reason });
  const reason = changes > before?.changes ? "change" : refits > before?.refits ? "refit" : update.reason;
  history.push({ ...update, reason, changes, refits });
  if (history.length > MAX_UPDATES) history.shift();
}

function chosenRates(model) {
  const [rates, chooser] = [ratesOf(model), byId("from")];
  chooser.hidden = rates.length <= MAX_CHARTS;
  if (chooser.hidden) return rates;
  const names = model.generator.map((_, state) => `from ${nounOf(model)} ${stateName(model, state)}`);
  if (chooser.textContent !== names.join("")) chooser.replaceChildren(...names.map((name) => html("option", {}, name)));
  return rates.filter((rate) => rate.from === chooser.selectedIndex);
}

// The value to as many decimals as its margin has.
function estimateOf(value, error) {
  if (error === null) return `${figure(value)} (error unknown)`;
  const decimals = 1 - Math.floor(Math.log10(2 * error));
  if (decimals < 0 || decimals > 5) return `${figure(value, 4)} ± ${figure(2 * error, 2)}`;
  return `${value.toFixed(decimals)} ± ${(2 * error).toFixed(decimals)}`;
}

function drawRates(history, shift) {
  const update = history.at(-1);
  const rates = chosenRates(update.model);
  const cells = rates.map((rate) => {
    const value = valueOf(update, rate);
    const estimate = update.model.stages ? figure(value) : estimateOf(value, errorOf(update, rate));
    return html("div", {}, html("h3", {}, rate.name, html("b", {}, estimate)));
  });
  const charts = (width) => rates.map((rate) => chart(history, {
    width, shift, height: 130, label: rate.name,
    values: history.map((past) => valueOf(past, rate)),
    errors: history.map((past) => errorOf(past, rate)),
  }));
  // Measured beside the old cells' height, so that the page does not jump as they are replaced.
  const grid = byId("rates");
  grid.style.minHeight = `${grid.offsetHeight}px`;
  grid.replaceChildren(...cells);
  charts(cells[0]?.clientWidth).forEach((picture, index) => cells[index].append(picture));
  grid.style.minHeight = "";
}

export function drawStream(name, past, history, isStarting) {
  const [update, row, shift] = [history.at(-1), past?.row, shiftOf(past)];
  document.title = `${name} · streamfit`;
  byId("name").textContent = name;
  byId("health").className = toneOf(row);
  byId("health").textContent = row ? fullHealth(row) : "";
  Object.assign(byId("reason"), { textContent: row?.health_reason ?? "", hidden: !row?.health_reason, className: toneOf(row) });
  byId("delete").hidden = !row;
  byId("model").hidden = !update;
  drawOperation(past, update);
  drawDays(past);
  if (!update) {
    byId("about").textContent = row
      ? `No model yet after ${whole(row.received)} lines of input. It appears once there are enough to fit.`
      : past === null ? `The daemon has no stream of this name${isStarting ? " yet" : ""}.` : "";
    return;
  }
  const [{ model, summary }, { unit = "events" }] = [update, past];
  const likelihood = `Log-likelihood per ${singular(unit)}`;
  byId("likelihood-unit").textContent = `${likelihood}.`;
  byId("about").textContent = [
    `${whole(update.events)} ${unit} learned`,
    summary.rate && `${figure(summary.rate)} ${model.states ? unit : "events"} per second on average`,
  ].filter(Boolean).join(" · ");
  byId("diagram").replaceChildren(diagram(update, byId("diagram").clientWidth));
  byId("key").textContent = `${legendOf(model)} Kind of model: ${model.kind}.`;
  byId("checks").replaceChildren(
    ...checksOf(update, unit).map(([tone, headline, detail]) => html("li", {}, html("b", { class: tone }, headline), detail)),
  );
  byId("likelihood").replaceChildren(chart(history, {
    width: byId("likelihood").clientWidth, shift, height: 160, label: `${likelihood} against the baseline`,
    values: history.map((past) => past.fit.loglik_per_event),
    baseline: history.map((past) => past.fit.baseline_loglik_per_event),
  }));
  drawRates(history, shift);
}
