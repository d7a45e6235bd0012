// A large model whose gaps each pass through one branch of stages is shown with one state for each branch.

// A model with no more states than this is readable as it is.
const MOST_STATES_SHOWN = 4;

const sum = (values) => values.reduce((a, b) => a + b, 0);
const targets = (row) => [...row.keys()].filter((state) => row[state] > 0);

// Each branch's states in order, or null for a model of another shape.
function branchesOf({ kind, D0, D1 }) {
  if (kind !== "map" || D0.length <= MOST_STATES_SHOWN) return null;
  const next = D0.map(targets);
  const entered = new Set(next.flat());
  if (!entered.size || entered.size < next.flat().length || next.some((to) => to.length > 1)) return null;
  if (D1.some((row, from) => targets(row).some((to) => next[from].length || entered.has(to)))) return null;
  const stagesFrom = (state) => [state, ...next[state].flatMap(stagesFrom)];
  const branches = [...D0.keys()].filter((state) => !entered.has(state)).map(stagesFrom);
  return branches.flat().length === D0.length ? branches : null;
}

// The update with each branch as one state of the same mean gap. `model.stages` has their lengths.
export function byBranch(update) {
  const { model, state_probabilities: probabilities } = update;
  const branches = branchesOf(model);
  if (!branches) return update;
  const rates = branches.map((stages) => 1 / sum(stages.map((state) => -1 / model.D0[state][state])));
  const D1 = branches.map((stages, from) => {
    const row = model.D1[stages.at(-1)];
    return branches.map(([first]) => (rates[from] * row[first]) / sum(row));
  });
  const D0 = D1.map((row, from) => row.map((_, to) => (from === to ? -rates[from] : 0)));
  const generator = D1.map((row, from) => row.map((rate, to) => rate + D0[from][to]));
  return {
    ...update,
    model: { kind: model.kind, stages: branches.map((stages) => stages.length), D0, D1, generator },
    state_probabilities: branches.map((stages) => sum(stages.map((state) => probabilities?.[state] ?? 0))),
    standard_errors: null,
  };
}
