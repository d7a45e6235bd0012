"""How well a model fits: against its own residuals, and against a model with no hidden states."""

import math

import numpy as np

from streamfit.events.operations import informative
from streamfit.events.record import Events, is_in_sweeps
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
        return _loglik_at_best_rates(np.array([[len(gaps)]]), np.array([gaps.sum()]))
    before, after = events.marks[:-1][observed], events.marks[1:][observed]
    if events.form == "counts":
        return _poisson_loglik(after, gaps)
    if not events.labels:
        return _loglik_at_best_rates(np.bincount(after)[None], np.array([gaps.sum()]))
    size = len(events.labels) + 1
    pairs = np.bincount(before * size + np.minimum(after, size - 1), minlength=size * size).reshape(
        size, size
    )
    if is_in_sweeps(events):
        pairs[:, -1] = 0
    if not pairs[:, -1].any():
        return _loglik_at_best_rates(pairs, np.bincount(before, gaps, size))
    # A jump to an unseen state counts towards the rate of leaving, but not towards where jumps lead.
    seen = pairs[:, :-1]
    leaving = _loglik_at_best_rates(pairs.sum(axis=1, keepdims=True), np.bincount(before, gaps, size))
    return leaving + _loglik_at_best_rates(seen, seen.sum(axis=1)) + float(seen.sum())


def _poisson_loglik(counts: np.ndarray, lengths: Floats) -> float:
    busy = counts > 0
    if not busy.any():
        return 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = counts[busy] @ (np.log(lengths[busy] * counts.sum() / lengths.sum()) - 1)
    return float(terms) - sum(math.lgamma(count + 1) for count in counts.tolist())


def _loglik_at_best_rates(jumps: np.ndarray, exposure: np.ndarray) -> float:
    """The log-likelihood of N jumps in a time T at the best rates N / T: the sum of N log(N / T) - N."""
    rows, columns = np.nonzero(jumps)
    numbers = jumps[rows, columns]
    with np.errstate(divide="ignore"):
        return float(numbers @ (np.log(numbers / exposure[rows]) - 1))
