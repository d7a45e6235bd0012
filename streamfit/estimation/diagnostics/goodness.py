"""How well a model fits: against its own residuals, and against a model with no hidden states."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.operations import informative
from streamfit.events.record import Events
from streamfit.support.arrays import Floats


def ks_distance(residuals: Floats) -> float | None:
    """Time rescaling: the Kolmogorov-Smirnov distance from uniform of the gaps' predicted quantiles."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    if not len(ordered):
        return None
    above = np.arange(1, len(ordered) + 1) / len(ordered) - ordered
    return float(max(above.max(), 1 / len(ordered) - above.min()))


def baseline_loglik(events: Events) -> float:
    """The log-likelihood of the best Poisson process, or for states the best plain Markov chain."""
    observed = informative(events)
    gaps = events.gaps[observed] - events.dead_time
    if events.marks is None:
        return _best_rates(np.array([[len(gaps)]]), np.array([gaps.sum()]))
    before, after = events.marks[:-1][observed], events.marks[1:][observed]
    if events.form == "counts":
        return _poisson_counts(after, gaps)
    if not events.labels:
        return _best_rates(np.bincount(after)[None], np.array([gaps.sum()]))
    size = len(events.labels) + 1
    pairs = np.bincount(before * size + np.minimum(after, size - 1), minlength=size * size).reshape(
        size, size
    )
    if UNSEEN not in after:
        return _best_rates(pairs, np.bincount(before, gaps, size))
    seen = pairs[:, :-1]
    leaving = _best_rates(pairs.sum(axis=1, keepdims=True), np.bincount(before, gaps, size))
    return leaving + _best_rates(seen, seen.sum(axis=1)) + float(seen.sum())


def _poisson_counts(counts: np.ndarray, lengths: Floats) -> float:
    busy = counts > 0
    if not busy.any():
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = counts[busy] @ (np.log(lengths[busy] * counts.sum() / lengths.sum()) - 1)
    return float(terms) - sum(math.lgamma(count + 1) for count in counts.tolist())


def _best_rates(jumps: np.ndarray, exposure: np.ndarray) -> float:
    """The sum of N log(N / T) - N."""
    rows, columns = np.nonzero(jumps)
    numbers = jumps[rows, columns]
    with np.errstate(divide="ignore"):
        return float(numbers @ (np.log(numbers / exposure[rows]) - 1))
