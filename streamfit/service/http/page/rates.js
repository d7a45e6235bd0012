// A model's free rates, in words.

export const stateName = (model, state) => (model.states ? `${state + 1} (${model.states[state]})` : `${state + 1}`);

// What a row of the model stands for; see branches.js.
export const nounOf = (model) => (model.stages ? "branch" : "state");

// D1, D2, ...: the rates of events that come one, two, ... at a time.
export const eventMatrices = (model) => Object.keys(model).filter((key) => /^D[1-9]/.test(key));

function rateName(model, matrix, from, to) {
  const move = `${stateName(model, from)} → ${stateName(model, to)}`;
  if (matrix === "generator" || matrix === "D0") return `Switch ${move}`;
  const what = eventMatrices(model).length > 1 ? `Batches of ${matrix.slice(1)}` : "Events";
  return from === to ? `${what} in ${nounOf(model)} ${from + 1}` : `${what} with ${move}`;
}

export function ratesOf(model) {
  const rates = [];
  for (const matrix of model.states ? ["generator"] : [...eventMatrices(model), "D0"]) {
    model[matrix].forEach((row, from) =>
      row.forEach((value, to) => {
        if (value > 0) rates.push({ matrix, from, to, name: rateName(model, matrix, from, to) });
      }),
    );
  }
  return rates;
}

export const valueOf = (update, { matrix, from, to }) => update.model[matrix]?.[from]?.[to] ?? null;
export const errorOf = (update, { matrix, from, to }) => update.standard_errors?.[matrix]?.[from]?.[to] ?? null;
