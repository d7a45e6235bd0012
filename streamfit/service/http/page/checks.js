// Checks of the fit in plain words, after "When to distrust a model" in docs/methods.md.

import { figure, singular, whole } from "./dom.js";
import { errorOf, ratesOf } from "./rates.js";

// A gain per event below this counts as none.
const MIN_GAIN = 0.005;
// Over all the recent events, states fitted to plain noise can gain about this much.
const CHANCE_GAIN = 8;
// A right model's KS distance over n gaps exceeds this over sqrt(n) about once in a hundred times.
const KS_CRITICAL_VALUE = 1.6;

function agreement({ ks_distance: distance, recent_events: events }, unit) {
  if (!events) return ["", "Too early to judge the fit", `It needs more ${unit}.`];
  if (distance === null) return ["", "No test of the gaps", "Counts have none. Judge by the gain over the baseline."];
  const limit = KS_CRITICAL_VALUE / Math.sqrt(events);
  const detail = `KS distance ${figure(distance, 2)} over ${whole(events)} recent gaps; a right model stays under ${figure(limit, 2)}.`;
  if (distance <= limit) return ["good", "The model matches the gaps", detail];
  return ["warn", "The gaps differ from the model", `${detail} If this lasts, try more phases or another kind.`];
}

function gain({ loglik_per_event: model, baseline_loglik_per_event: baseline, recent_events: events }, unit) {
  if (model === null || baseline === null) return ["", "No comparison with the baseline yet", ""];
  const gained = model - baseline;
  const detail = `Log-likelihood per ${singular(unit)} is ${figure(Math.abs(gained), 2)} ${gained < 0 ? "below" : "above"} the baseline's.`;
  if (gained >= Math.max(MIN_GAIN, CHANCE_GAIN / events)) return ["good", "The hidden states help", detail];
  if (gained > -MIN_GAIN) return ["warn", "The hidden states explain next to nothing", `${detail} One steady rate for each thing seen does as well, so read nothing into the hidden states.`];
  return ["bad", "A model with no hidden states does better", detail];
}

function precision(update) {
  const rates = ratesOf(update.model);
  const unknown = rates.filter((rate) => errorOf(update, rate) === null).length;
  if (!unknown) return ["good", "Every rate is identified", "Each has a standard error."];
  return ["warn", `No standard error for ${unknown} of ${rates.length} rates`, "Judge this model by its likelihood, not by those rates."];
}

function memory({ memory_events: events }, unit) {
  return ["", `As precise as a fit to ${whole(Math.round(events))} ${unit}`, "The figure grows while the stream is steady, and stays low while it drifts."];
}

// Each check is [tone, headline, detail]. Matching gaps and precise rates are no merit in states that explain nothing.
export function checksOf(update, unit) {
  const { suggestion } = update.fit;
  return [...(suggestion ? [["warn", "Another model would predict better", suggestion]] : []), ...ownChecks(update, unit)];
}

function ownChecks(update, unit) {
  const { fit, model } = update;
  if (!model.stages && model.generator.length <= (model.states ? new Set(model.states).size : 1)) {
    return [["", "This model has no hidden states", "It is the baseline itself."], agreement(fit, unit), memory(fit, unit)];
  }
  const [worth, ...rest] = [gain(fit, unit), agreement(fit, unit), ...(model.stages ? [] : [precision(update)]), memory(fit, unit)];
  return [worth, ...(worth[0] === "good" ? rest : rest.filter(([tone]) => tone === "warn"))];
}
