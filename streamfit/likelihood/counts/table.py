"""The probability of n arrivals in time t, and its derivative, by uniformization.

With A = I + D0 / q and B = D1 / q, the cell U[n, j] = U[n, j - 1] A + U[n - 1, j] B sums the paths of n
arrivals and j silent steps, and P(n, t) is the sum over j of Poisson(n + j; q t) U[n, j]. One table serves
every interval. Nothing is subtracted, and each cell has its own exponent, so far tails keep their digits.
Only one row of each slab is stored; the backward sweep computes the others again.
"""

import math

import numpy as np

from streamfit.likelihood.vectors import Width
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import inlined, kernel

SLAB = 32
_BASE = 2.0**32
_LOG_BASE = math.log(_BASE)
_REACH = 24
_POWERS = np.array([0.0, *(_BASE**power for power in range(1 - _REACH, _REACH + 1))])
_EMPTY = -(1 << 40)  # the exponent of a cell of zeros
_NEGLIGIBLE = -40.0 - _LOG_BASE


@inlined
def _power(exponent: int) -> float:
    return _POWERS[min(max(exponent, -_REACH), _REACH) + _REACH]  # type: ignore[no-any-return]


@kernel
def _fill(width: Width, steps: Floats, cells: Floats, exponents: Integers, first: int, rows: int) -> None:
    """Rows 1 to `rows` of the slab that starts at the count `first`. Column 0 is a border of zeros."""
    order = len(width)
    for n in range(1, rows + 1):
        for j in range(1, cells.shape[1]):
            exponent = max(exponents[n, j - 1], exponents[n - 1, j])
            left, above = _power(exponents[n, j - 1] - exponent), _power(exponents[n - 1, j] - exponent)
            total = 0.0
            for a in range(order):
                for b in range(order):
                    silent = arrival = 0.0
                    for c in range(order):
                        silent += cells[n, j - 1, a, c] * steps[0, c, b]
                        arrival += cells[n - 1, j, a, c] * steps[1, c, b]
                    cells[n, j, a, b] = value = left * silent + above * arrival
                    total += value
            if first + n + j == 2:
                for a in range(order):
                    cells[n, j, a, a] = 1.0
                exponent = 0
            elif not total > 1e-290:
                exponent = _EMPTY
            elif not 1 <= total < _BASE:
                shift = math.floor(math.log(total) / _LOG_BASE)
                exponent += shift
                for a in range(order):
                    for b in range(order):
                        cells[n, j, a, b] *= _power(-shift)
            exponents[n, j] = exponent


@inlined
def _log_weights(count: int, mean: float, exponents: Integers, log_factorials: Floats, out: Floats) -> float:
    """The logarithm of each cell's Poisson weight and exponent together; returns the largest."""
    log_mean, peak = math.log(max(mean, 1e-300)), -1e300
    for j in range(1, len(exponents)):
        moves = count + j - 1
        out[j] = moves * log_mean - mean - log_factorials[moves] + exponents[j] * _LOG_BASE
        peak = max(peak, out[j])
    return peak


@kernel
def forward(
    width: Width, steps: Floats, counts: Integers, means: Floats, columns: int, log_factorials: Floats
) -> tuple[Floats, Floats, Floats, Integers, bool]:
    """For ascending counts: each P(n, t) as a matrix and a log scale, the stored rows, and whether the
    table was wide enough."""
    order, slabs = len(width), counts[-1] // SLAB + 1
    cells = np.zeros((min(SLAB, counts[-1] + 1) + 1, columns, order, order))
    exponents = np.full((len(cells), columns), _EMPTY)
    kept, kept_exponents = np.zeros((slabs, columns, order, order)), np.full((slabs, columns), _EMPTY)
    matrices, scales, weights = (
        np.zeros((len(counts), order, order)),
        np.zeros(len(counts)),
        np.zeros(columns),
    )
    case, enough = 0, True
    for slab in range(slabs):
        first = slab * SLAB
        if slab:
            _copy(cells[SLAB], exponents[SLAB], kept[slab], kept_exponents[slab])
            _copy(cells[SLAB], exponents[SLAB], cells[0], exponents[0])
        _fill(width, steps, cells, exponents, first, min(SLAB, counts[-1] + 1 - first))
        while case < len(counts) and counts[case] < first + SLAB:
            n = counts[case] - first + 1
            scales[case] = peak = _log_weights(
                counts[case], means[case], exponents[n], log_factorials, weights
            )
            total = last = 0.0
            for j in range(1, columns):
                last = 0.0
                if weights[j] - peak > _NEGLIGIBLE and exponents[n, j] != _EMPTY:
                    weight = math.exp(weights[j] - peak)
                    for a in range(order):
                        for b in range(order):
                            matrices[case, a, b] += weight * cells[n, j, a, b]
                            last += weight * cells[n, j, a, b]
                total += last
            enough &= last < 1e-15 * total
            case += 1
    return matrices, scales, kept, kept_exponents, enough


@inlined
def _copy(cells: Floats, exponents: Integers, to_cells: Floats, to_exponents: Integers) -> None:
    for j in range(len(cells)):
        to_exponents[j] = exponents[j]
        for a in range(cells.shape[1]):
            for b in range(cells.shape[1]):
                to_cells[j, a, b] = cells[j, a, b]


@kernel
def backward(
    width: Width,
    steps: Floats,
    counts: Integers,
    means: Floats,
    log_factorials: Floats,
    kept: Floats,
    kept_exponents: Integers,
    pulls: Floats,
) -> Floats:
    """The derivative in A and B, from the derivative `pulls` in each of `forward`'s matrices."""
    order, columns = len(width), kept.shape[1]
    cells = np.zeros((min(SLAB, counts[-1] + 1) + 1, columns, order, order))
    exponents = np.full((len(cells), columns), _EMPTY)
    row, earlier = np.zeros((columns, order, order)), np.zeros((columns, order, order))
    slopes, weights, case = np.zeros((2, order, order)), np.zeros(columns), len(counts) - 1
    for slab in range(len(kept) - 1, -1, -1):
        first = slab * SLAB
        rows = min(SLAB, counts[-1] + 1 - first)
        _copy(kept[slab], kept_exponents[slab], cells[0], exponents[0])
        _fill(width, steps, cells, exponents, first, rows)
        for n in range(rows, 0, -1):
            while case >= 0 and counts[case] == first + n - 1:
                peak = _log_weights(counts[case], means[case], exponents[n], log_factorials, weights)
                for j in range(1, columns):
                    if weights[j] - peak > _NEGLIGIBLE:
                        weight = math.exp(weights[j] - peak)
                        for a in range(order):
                            for b in range(order):
                                row[j, a, b] += weight * pulls[case, a, b]
                case -= 1
            for j in range(columns - 1, 0, -1):
                visits = 0.0
                for a in range(order):
                    for b in range(order):
                        visits += row[j, a, b] * cells[n, j, a, b]
                if visits < 1e-25:
                    continue
                left = _power(exponents[n, j - 1] - exponents[n, j])
                above = _power(exponents[n - 1, j] - exponents[n, j])
                for a in range(order):
                    for b in range(order):
                        silent, arrival = left * row[j, a, b], above * row[j, a, b]
                        for c in range(order):
                            slopes[0, c, b] += silent * cells[n, j - 1, a, c]
                            slopes[1, c, b] += arrival * cells[n - 1, j, a, c]
                            row[j - 1, a, c] += silent * steps[0, c, b]
                            earlier[j, a, c] += arrival * steps[1, c, b]
            row, earlier = earlier, row
            earlier.fill(0.0)
    return slopes


@kernel
def sweep(
    matrices: Floats, scales: Floats, cases: Integers, filters: Floats, pulls: Floats, opening: Floats
) -> float:
    """Forward-backward over the intervals from `filters[0]`, which come filled with NaN after it.

    Adds the log-likelihood's derivative in each matrix to `pulls`, and that in the start to `opening`.
    """
    order = len(opening)
    totals, loglik = np.zeros(len(cases)), 0.0
    ahead = np.zeros(order)
    for k, case in enumerate(cases):
        for b in range(order):
            ahead[b] = 0.0
            for a in range(order):
                ahead[b] += filters[k, a] * matrices[case, a, b]
            totals[k] += ahead[b]
        if not totals[k] > 1e-290:
            filters[k].fill(np.nan)
            return -np.inf
        for b in range(order):
            filters[k + 1, b] = ahead[b] / totals[k]
        loglik += math.log(totals[k]) + scales[case]
    opening.fill(1.0)
    for k in range(len(cases) - 1, -1, -1):
        for b in range(order):
            ahead[b] = opening[b] / totals[k]
        for a in range(order):
            opening[a] = 0.0
            for b in range(order):
                pulls[cases[k], a, b] += filters[k, a] * ahead[b]
                opening[a] += matrices[cases[k], a, b] * ahead[b]
    return loglik
