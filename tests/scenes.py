"""The thesis's cases and the three scenes, with the two measures of accuracy. Benchmarks use them too.

Excess loss is the held-out log-likelihood per event that an estimate gives away to the truth, times the
events it has seen. Regret is the log-likelihood given away by predicting each block before learning it.
"""

import numpy as np
from examples import BIVARIATE, BIVARIATE_START, BURSTY, MILD, arrivals, chain, mmpp

from streamfit import Events, Model, Tracker, simulate
from streamfit.likelihood.choice import align, likelihood_of
from streamfit.model.family import Family

# name: (truth, events, the start of the thesis's recursion, the farther start of its EM)
CASES = {
    "MMPP A": (BURSTY, 50_000, mmpp(9.36, 0.98, 97.7, 9.88), mmpp(7.36, 0.88, 81.7, 9.48)),
    "MMPP B": (BURSTY, 50_000, mmpp(7.36, 0.88, 81.7, 9.48), mmpp(1, 10, 500, 1)),
    "MMPP C": (MILD, 50_000, mmpp(4.5, 1.9, 98, 49), mmpp(10.12, 1.9, 128, 53.9)),
    "MMPP D": (MILD, 50_000, mmpp(3, 1, 80, 45), mmpp(10, 1, 150, 1)),
    "chain A": (
        BIVARIATE,
        200_000,
        chain([[0, 5, 45, 5], [15, 0, 20, 5], [45, 0, 0, 5], [0, 5, 25, 0]], "1122"),
    ),
    "chain B": (
        BIVARIATE,
        200_000,
        chain([[0, 20, 40, 20], [10, 0, 35, 20], [60, 0, 0, 20], [0, 20, 30, 0]], "1122"),
    ),
    "chain C": (BIVARIATE, 200_000, BIVARIATE_START),
    "chain D": (
        BIVARIATE,
        200_000,
        chain([[0, 3, 30, 3], [2, 0, 45, 1], [70, 0, 0, 30], [0, 30, 40, 0]], "1122"),
    ),
}
GENERAL_MAP = arrivals([[0, 3], [1, 0]], [[60, 12], [4, 10]])
THREE_PHASES = Model.mmpp([[-0.2, 0.1, 0.1], [0.4, -0.8, 0.4], [1.6, 1.6, -3.2]], [10, 40, 160])
SCENE_EVENTS, UNSCORED, BLOCK = 400_000, 10_000, 250


def random_start(truth, seed):
    """A chain with the truth's zeros, and each other rate up to five times too high or too low."""
    factors = 5 ** np.random.default_rng([seed, 1]).uniform(-1, 1, truth.generator.shape)
    return chain(truth.generator * factors, truth.states)


def evaluate(model, events, start=None):
    family = Family(model)
    return likelihood_of(family, align(family, events)[0]).evaluate(family.rates_of(model), start)


def excess_meter(truth, held_out=4_000_000):
    """A function from (estimate, events seen) to excess loss."""
    events = simulate(truth, held_out + 1, seed=10**6)
    best = evaluate(truth, events).loglik
    return lambda model, seen: (best - evaluate(model, events).loglik) / held_out * seen


def tracked(events, **settings):
    """All updates on a simulated record. Blocks that close on time only add updates, so they are left out."""
    tracker = Tracker(block_seconds="off", **settings)
    return tracker.update(events) + tracker.flush()


def scene(name, seed):
    """The events of a scene, and their log-likelihood under the truth after the unscored ones."""
    shares = np.arange(0, SCENE_EVENTS, 2000) / SCENE_EVENTS
    rates = {
        "still": [(10, 1, 100, 10)] * len(shares),
        "jump": [(10, 1, 100, 10) if share < 0.5 else (5, 2, 300, 50) for share in shares],
        "ramp": [(10, 1, 100 * 3**share, 10 * 2**share) for share in shares],
    }[name]
    random, phase, pieces, truth, start = np.random.default_rng(seed), 0, [], 0.0, None
    for index, (q12, q21, *speeds) in enumerate(rates):
        gaps, phase = _continue_mmpp(random, (q12, q21), speeds, phase, 2000)
        result = evaluate(mmpp(q12, q21, *speeds), Events(gaps), start)
        start, truth = result.filter, truth + result.loglik * (index * 2000 >= UNSCORED)
        pieces.append(gaps)
    return Events(np.concatenate(pieces)), truth


def _continue_mmpp(random, leaving, speeds, phase, count):
    """`count` gaps from a known phase, as unit-rate arrivals on the clock of the accumulated rate."""
    phases = (phase + np.arange(count)) % 2
    stays = random.exponential(1 / np.take(leaving, phases))
    due = np.append(0, (stays * np.take(speeds, phases)).cumsum())
    marks = random.standard_exponential(count).cumsum()
    times = np.interp(marks, due, np.append(0, stays.cumsum()))
    return np.diff(times, prepend=0), phases[np.searchsorted(due, marks[-1]) - 1]


def predicted_after(updates, events=UNSCORED):
    return (
        updates[-1].fit["loglik"]
        - next(update for update in updates if update.events == events).fit["loglik"]
    )


def regret(name, seed, **settings):
    """The regret in a scene, and the event counts at which changes were announced."""
    events, truth = scene(name, seed)
    updates = tracked(events, **settings)
    return truth - predicted_after(updates), [
        update.events for update in updates if update.reason == "change"
    ]


def covered(truth, model, errors):
    """For each of an MMPP's four rates, whether its 95% interval holds the truth."""
    places = [("generator", 0, 1), ("generator", 1, 0), ("D1", 0, 0), ("D1", 1, 1)]
    return [
        abs(model.matrices[name][i, j] - truth.matrices[name][i, j]) <= 1.96 * (errors[name][i][j] or 0)
        for name, i, j in places
    ]


def steady_model(seed):
    """An MMPP of 3 to 6 phases, 1.5 to 6 times apart in rate, whose visits last 5 to 1,000 events."""
    random, phases = np.random.default_rng([seed, 2]), 3 + seed % 4
    rates = 10 * random.uniform(1.5, 6) ** np.arange(phases)
    visits = 10 * 50 ** random.random() * 2 ** random.uniform(-1, 1, phases)
    jumps = random.uniform(0.2, 1, (phases, phases)) * (1 - np.eye(phases))
    return Model.mmpp(
        (jumps / jumps.sum(axis=1)[:, None] - np.eye(phases)) * (rates / visits)[:, None], rates
    )


def changes_in(events, **settings):
    return [update.events for update in tracked(events, **settings) if update.reason == "change"]
