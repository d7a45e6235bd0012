"""The models of the papers' examples, and random models of awkward shapes."""

import numpy as np

from streamfit import Events, Model


def mmpp(q12, q21, rate1, rate2):
    return Model.mmpp([[-q12, q12], [q21, -q21]], [rate1, rate2])


def counted(model, intervals, seed, length=1.0):
    """An MMPP's counts, from its phase's path, so that their size costs nothing."""
    random, generator, levels = np.random.default_rng(seed), model.generator, np.diag(model.matrices["D1"])
    edges = np.append(0, np.broadcast_to(length, intervals).cumsum())
    phase, times, totals = random.choice(len(levels), p=model.stationary), [0.0], [0.0]
    while times[-1] < edges[-1]:
        stay = random.exponential(-1 / generator[phase, phase])
        times.append(times[-1] + stay)
        totals.append(totals[-1] + stay * levels[phase])
        phase = random.choice(len(levels), p=generator[phase].clip(0) / -generator[phase, phase])
    return Events.from_counts(random.poisson(np.diff(np.interp(edges, times, totals))), length)


def chain(rates, states):
    rates = np.array(rates, float)
    np.fill_diagonal(rates, 0)
    return Model.bivariate(rates - np.diag(rates.sum(axis=1)), states)


def arrivals(silent, *visible):
    silent = np.array(silent, float)
    np.fill_diagonal(silent, 0)
    return Model.map(silent - np.diag(silent.sum(axis=1) + np.sum(visible, axis=(0, 2))), *visible)


BURSTY = mmpp(10, 1, 100, 10)
MILD = mmpp(5, 2, 100, 50)
# Mark and Ephraim, Table 1; also Li, eq. 4.47.
BIVARIATE = chain([[0, 10, 50, 10], [20, 0, 25, 10], [50, 0, 0, 10], [0, 10, 20, 0]], "1122")
BIVARIATE_START = chain([[0, 30, 70, 20], [2, 0, 5, 1], [70, 0, 0, 30], [0, 1, 2, 0]], "1122")
CHANNEL = chain([[0, 1000, 0], [30000, 0, 10000], [0, 500, 0]], "100")

SHAPES = ("mmpp", "map", "bmap", "erlang", "ring", "stiff", "bivariate")


def random_model(shape, phases, seed):
    random = np.random.default_rng(seed)

    def dense(size=phases, decades=1):
        return 10 ** random.uniform(-decades, decades, (size, size))

    if shape == "mmpp":
        hidden = dense() * (1 - np.eye(phases))
        return Model.mmpp(hidden - np.diag(hidden.sum(axis=1)), 10 * dense()[0])
    if shape in ("map", "bmap"):
        return arrivals(dense(), *[dense() for _ in range(1 if shape == "map" else 3)])
    if shape == "erlang":
        restart = np.zeros((phases, phases))
        restart[-1, 0] = 7.0
        return arrivals(7.0 * np.eye(phases, k=1), restart)
    if shape == "ring":
        return arrivals(np.roll(np.diag(random.uniform(5, 9, phases)), 1, axis=1), np.diag(dense()[0]))
    if shape == "stiff":
        speeds = np.geomspace(1e-3, 1e6, phases)[:, None]
        return arrivals(dense(decades=0.3) * speeds / phases, dense(decades=0.3) * speeds / phases)
    states = random.permutation(["a"] * phases + ["b"] * (1 + phases // 2) + ["c"])
    return chain(dense(len(states)), states)


def separated(phases):
    """An MMPP whose event rates are a factor of 6 apart, with about 100 events a visit."""
    speeds = 6.0 ** np.arange(phases)
    hidden = (1 - np.eye(phases)) * speeds[:, None] / 100 / max(phases - 1, 1)
    return Model.mmpp(hidden - np.diag(hidden.sum(axis=1)), speeds)


def two_branches():
    """Erlang gaps of four fast stages or, a quarter of the time, of six slow ones."""
    silent, visible = np.diag([40.0] * 3 + [0] + [4] * 5, 1), np.zeros((10, 10))
    visible[np.ix_([3, 9], [0, 4])] = [[30, 10], [3, 1]]
    return arrivals(silent, visible)
