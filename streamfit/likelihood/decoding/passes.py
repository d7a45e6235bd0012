"""Filtering, smoothing and Viterbi's path over a record's steps. One compilation serves every size."""

import math

import numpy as np
from numpy.typing import NDArray

from streamfit.likelihood.decoding.steps import Route
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel, part

# A smaller probability counts as none, so that dividing by one cannot overflow.
_LEAST = 1e-290


def filtered(route: Route) -> Floats:
    """The hidden state after each event, given those so far. Rows are NaN from an impossible event on."""
    rows = np.full((route.chunks[-1].stop + 1, len(route.start)), np.nan)
    rows[0] = route.start
    for chunk in route.chunks:
        if not _filter(*route.steps(chunk), rows[chunk.start : chunk.stop + 1]):
            break
    return rows


def smooth(route: Route, rows: Floats) -> None:
    """Turn what `filtered` gave into the hidden state given the whole record, in place."""
    for chunk in reversed(route.chunks):
        steps = route.steps(chunk)
        between = np.empty((steps.factors.shape[1] + 1, rows.shape[1]))
        _smooth(*steps, rows[chunk.start : chunk.stop + 1], between, np.empty_like(between))


def likeliest_path(route: Route) -> Integers:
    """The likeliest sequence of the states after each event."""
    size, total = len(route.start), route.chunks[-1].stop
    sources, path = np.zeros((total, size), np.int16), np.empty(total + 1, np.int64)
    with np.errstate(divide="ignore"):
        best = np.log(route.start)
    for chunk in route.chunks:
        _extend_paths(*route.steps(chunk), best, sources[chunk], np.empty((3, size)))
    path[-1] = best.argmax()
    _trace_back(sources, path)
    return path


@part
def _advance(before: Floats, matrix: Floats, scales: Floats, weights: Floats, after: Floats) -> float:
    """Set `after` to the distribution that follows, and return the logarithm of its sum before scaling.

    `weights` gets what each row of the matrix was multiplied by. `after` may be `before`.
    """
    size, top, total = len(before), -math.inf, 0.0
    for i in range(size):
        if before[i] > 0 and scales[i] > top:
            top = scales[i]
    for i in range(size):
        weights[i] = before[i] * math.exp(scales[i] - top) if before[i] > 0 else 0.0
        after[i] = 0.0
    for i in range(size):
        weight = weights[i]
        if weight > 0:
            for j in range(size):
                after[j] += weight * matrix[i, j]
    for j in range(size):
        total += after[j]
    if not total > _LEAST:
        return -math.inf
    inverse = 1 / total
    for j in range(size):
        weights[j] *= inverse
        after[j] = after[j] * inverse if after[j] * inverse > _LEAST else 0.0
    return top + math.log(total)


@kernel
def _filter(matrices: Floats, scales: Floats, factors: Codes, rows: Floats) -> bool:
    weights = np.empty(rows.shape[1])
    for gap in range(len(factors)):
        before, after = rows[gap], rows[gap + 1]
        for factor in factors[gap]:
            if factor >= 0:
                if _advance(before, matrices[factor], scales[factor], weights, after) == -math.inf:
                    after[0] = math.nan
                    return False
                before = after
    return True


@kernel
def _smooth(
    matrices: Floats, scales: Floats, factors: Codes, rows: Floats, between: Floats, weights: Floats
) -> None:
    """Each state shares its probability among those that led to it, so no number leaves [0, 1]."""
    size, places = rows.shape[1], factors.shape[1]
    for gap in range(len(factors) - 1, -1, -1):
        state = before = rows[gap]
        for place in range(places):
            factor = factors[gap, place]
            if factor >= 0:
                _advance(before, matrices[factor], scales[factor], weights[place], between[place])
                before = between[place]
        for i in range(size):
            state[i] = rows[gap + 1, i]
        for place in range(places - 1, -1, -1):
            factor, ratios = factors[gap, place], between[place]
            if factor < 0:
                continue
            for j in range(size):
                ratios[j] = state[j] / ratios[j] if ratios[j] > 0 else 0.0
            for i in range(size):
                share = 0.0
                if weights[place, i] > 0:
                    for j in range(size):
                        share += matrices[factor, i, j] * ratios[j]
                state[i] = weights[place, i] * share


@kernel
def _extend_paths(
    matrices: Floats, scales: Floats, factors: Codes, best: Floats, sources: NDArray[np.int16], work: Floats
) -> None:
    """`best` is the log-probability of the best path to each state, and `sources` the state before it."""
    size, row, weights, following = len(best), work[0], work[1], work[2]
    for gap in range(len(factors)):
        top = -math.inf
        for j in range(size):
            following[j] = -math.inf
        for i in range(size):
            score = best[i]
            for j in range(size):
                row[j] = 1.0 if i == j else 0.0
            for factor in factors[gap]:
                if factor >= 0 and score > -math.inf:
                    score += _advance(row, matrices[factor], scales[factor], weights, row)
            for j in range(size if score > -math.inf else 0):
                reached = score + math.log(row[j]) if row[j] > 0 else -math.inf
                if reached > following[j]:
                    following[j], sources[gap, j] = reached, i
                    top = reached if reached > top else top
        for j in range(size):
            best[j] = following[j] - top


@kernel
def _trace_back(sources: NDArray[np.int16], path: Integers) -> None:
    for gap in range(len(sources) - 1, -1, -1):
        path[gap] = sources[gap, path[gap + 1]]
