"""EM for Erlang branches. Each M-step also gives the stages to the branches that gain most from them."""

import numpy as np
from scipy.special import gammaln

from streamfit.events.record import Events, extent_of
from streamfit.likelihood.timed.erlang import ErlangLikelihood, Expectations
from streamfit.model.erlang import ErlangFamily, erlang_family
from streamfit.support.arrays import Floats, Integers

# A stage must add this much log-likelihood, as a parameter would by chance.
_LEAST_STAGE_GAIN = 1.0
# Added to the count of each move, so that none that a short record lacks is ruled out.
_PSEUDOCOUNT = 0.1


def first_branches(events: Events, count: int, most_phases: int) -> tuple[ErlangFamily, Floats]:
    """A start in which each branch has the gaps of one range of lengths."""
    gaps = events.gaps[events.gaps > 0]
    logs = np.log(gaps)
    # Half by equal numbers of gaps and half by equal widths, which gives the tails a branch.
    by_number, (low, high) = np.quantile(logs, np.arange(1, count) / count), np.quantile(logs, [0.002, 0.998])
    branch = np.searchsorted((by_number + np.linspace(low, high, count + 1)[1:-1]) / 2, logs)
    member = np.eye(count)[branch]
    found = Expectations(0.0, member[:-1].T @ member[1:], gaps[:-1] @ member[:-1], logs[:-1] @ member[:-1])
    stages, rates = _maximised(found, most_phases, events)
    return erlang_family(tuple(stages.tolist())), rates


def fit_branches(
    events: Events, family: ErlangFamily, rates: Floats, most_phases: int, passes: int, tolerance: float
) -> tuple[ErlangFamily, Floats, int]:
    """EM from this start, until a pass adds less than `tolerance` a gap. Also returns the passes made."""
    likelihood, stages, previous, done = ErlangLikelihood(family, events), family.stages, -np.inf, 0
    while done < passes:
        found, done = likelihood.expectations(stages, rates), done + 1
        if not found.loglik > previous + tolerance * likelihood.steps:
            break
        previous, (stages, rates) = found.loglik, _maximised(found, most_phases, events)
    return erlang_family(tuple(stages.tolist())), rates, done


def _maximised(found: Expectations, most_phases: int, events: Events) -> tuple[Integers, Floats]:
    steps, elapsed, _ = extent_of(events)
    # A branch that is hardly visited has a little of the record's mean gap, which keeps its rate finite.
    visits, count = found.moves.sum(axis=1) + _PSEUDOCOUNT, len(found.moves)
    mean = (found.time + _PSEUDOCOUNT * elapsed / steps / max(steps, 1) ** 0.5) / visits
    mean_log = (found.log_time + _PSEUDOCOUNT * np.log(mean)) / visits
    sizes = np.arange(1, most_phases - count + 2)
    per_gap = sizes * (np.log(sizes) - 1 + (mean_log - np.log(mean))[:, None]) - gammaln(sizes)
    # Each further stage gains less than the last, so the best overall are the best to add one at a time.
    gains = (visits[:, None] * np.diff(per_gap)).ravel()
    best = np.argsort(-gains, kind="stable")[: most_phases - count]
    stages = 1 + np.bincount(best[gains[best] > _LEAST_STAGE_GAIN] // max(len(sizes) - 1, 1), minlength=count)
    speeds, moves = stages / mean, found.moves + _PSEUDOCOUNT
    return stages, np.append(speeds, speeds[:, None] * moves / moves.sum(axis=1, keepdims=True))
