"""The probability of n arrivals in time t, and its derivative, by uniformization.

With A = I + D0 / q and B = D1 / q, the cell U[n, j] = U[n, j - 1] A + U[n - 1, j] B sums the paths of n
arrivals and j silent steps, and P(n, t) is the sum over j of Poisson(n + j; q t) U[n, j]. One table serves
every interval. Nothing is subtracted, and each cell has its own exponent, so far tails keep their digits.
The table is filled in bands of rows. Only the row before each band is stored, as a checkpoint from which the
derivative computes the band again.
"""

import math

import numpy as np

from streamfit.likelihood.vectors import Width
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import inlined, kernel

# Memory goes with this plus the largest count over this, which is least at the root of a count of 1,000.
BAND_ROWS = 32
# A cell stands for its matrix times this to the power of its exponent. So large a base is seldom rescaled.
_BASE = 2.0**32
_LOG_BASE = math.log(_BASE)
# Exponents this far apart (1e231) count as infinitely so, which keeps their ratios within a float.
_EXPONENT_RANGE = 24
_POWERS = np.array([0.0, *(_BASE**power for power in range(1 - _EXPONENT_RANGE, _EXPONENT_RANGE + 1))])
_EMPTY_CELL = -(1 << 40)  # the exponent of a cell of zeros
# A weight this far below the largest, in logarithms, is lost in rounding even if its cell sums to _BASE.
_NEGLIGIBLE_LOG_WEIGHT = -40.0 - _LOG_BASE
# A smaller probability counts as zero: it is close to where floats start to lose digits.
_UNDERFLOW = 1e-290
# The table is wide enough if its last column adds less than this share, about the rounding error.
_LAST_COLUMN_SHARE = 1e-15
# The derivative skips a cell that the record is expected to pass through less often than this.
_NEGLIGIBLE_VISITS = 1e-25


@inlined
def _power(exponent: int) -> float:
    return _POWERS[min(max(exponent, -_EXPONENT_RANGE), _EXPONENT_RANGE) + _EXPONENT_RANGE]  # type: ignore[no-any-return]


@kernel
def _fill_band(
    width: Width, steps: Floats, cells: Floats, exponents: Integers, first: int, rows: int
) -> None:
    """Rows 1 to `rows` of the band that starts at the count `first`. Column 0 is a border of zeros."""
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
            if first + n + j == 2:  # U[0, 0] = I
                for a in range(order):
                    cells[n, j, a, a] = 1.0
                exponent = 0
            elif not total > _UNDERFLOW:
                exponent = _EMPTY_CELL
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
def count_probabilities(
    width: Width, steps: Floats, counts: Integers, means: Floats, columns: int, log_factorials: Floats
) -> tuple[Floats, Floats, Floats, Integers, bool]:
    """Each P(n, t) as a matrix and a log scale, the checkpoints, and whether `columns` was enough.

    `steps` is (A, B). Each case has a count n, in ascending order, and a mean number of steps q t.
    """
    order, bands = len(width), counts[-1] // BAND_ROWS + 1
    cells = np.zeros((min(BAND_ROWS, counts[-1] + 1) + 1, columns, order, order))
    exponents = np.full((len(cells), columns), _EMPTY_CELL)
    checkpoints, checkpoint_exponents = (
        np.zeros((bands, columns, order, order)),
        np.full((bands, columns), _EMPTY_CELL),
    )
    matrices, scales, weights = (
        np.zeros((len(counts), order, order)),
        np.zeros(len(counts)),
        np.zeros(columns),
    )
    case, enough = 0, True
    for band in range(bands):
        first = band * BAND_ROWS
        if band:
            _copy(cells[BAND_ROWS], exponents[BAND_ROWS], checkpoints[band], checkpoint_exponents[band])
            _copy(cells[BAND_ROWS], exponents[BAND_ROWS], cells[0], exponents[0])
        _fill_band(width, steps, cells, exponents, first, min(BAND_ROWS, counts[-1] + 1 - first))
        while case < len(counts) and counts[case] < first + BAND_ROWS:
            n = counts[case] - first + 1
            scales[case] = peak = _log_weights(
                counts[case], means[case], exponents[n], log_factorials, weights
            )
            total = last = 0.0
            for j in range(1, columns):
                last = 0.0
                if weights[j] - peak > _NEGLIGIBLE_LOG_WEIGHT and exponents[n, j] != _EMPTY_CELL:
                    weight = math.exp(weights[j] - peak)
                    for a in range(order):
                        for b in range(order):
                            matrices[case, a, b] += weight * cells[n, j, a, b]
                            last += weight * cells[n, j, a, b]
                total += last
            enough &= last < _LAST_COLUMN_SHARE * total
            case += 1
    return matrices, scales, checkpoints, checkpoint_exponents, enough


@inlined
def _copy(cells: Floats, exponents: Integers, to_cells: Floats, to_exponents: Integers) -> None:
    for j in range(len(cells)):
        to_exponents[j] = exponents[j]
        for a in range(cells.shape[1]):
            for b in range(cells.shape[1]):
                to_cells[j, a, b] = cells[j, a, b]


@kernel
def count_derivatives(
    width: Width,
    steps: Floats,
    counts: Integers,
    means: Floats,
    log_factorials: Floats,
    checkpoints: Floats,
    checkpoint_exponents: Integers,
    by_matrices: Floats,
) -> Floats:
    """The derivative in A and B, from that in each matrix that `count_probabilities` gave."""
    order, columns = len(width), checkpoints.shape[1]
    cells = np.zeros((min(BAND_ROWS, counts[-1] + 1) + 1, columns, order, order))
    exponents = np.full((len(cells), columns), _EMPTY_CELL)
    row, earlier = np.zeros((columns, order, order)), np.zeros((columns, order, order))
    by_steps, weights, case = np.zeros((2, order, order)), np.zeros(columns), len(counts) - 1
    for band in range(len(checkpoints) - 1, -1, -1):
        first = band * BAND_ROWS
        rows = min(BAND_ROWS, counts[-1] + 1 - first)
        _copy(checkpoints[band], checkpoint_exponents[band], cells[0], exponents[0])
        _fill_band(width, steps, cells, exponents, first, rows)
        for n in range(rows, 0, -1):
            while case >= 0 and counts[case] == first + n - 1:
                peak = _log_weights(counts[case], means[case], exponents[n], log_factorials, weights)
                for j in range(1, columns):
                    if weights[j] - peak > _NEGLIGIBLE_LOG_WEIGHT:
                        weight = math.exp(weights[j] - peak)
                        for a in range(order):
                            for b in range(order):
                                row[j, a, b] += weight * by_matrices[case, a, b]
                case -= 1
            for j in range(columns - 1, 0, -1):
                visits = 0.0
                for a in range(order):
                    for b in range(order):
                        visits += row[j, a, b] * cells[n, j, a, b]
                if visits < _NEGLIGIBLE_VISITS:
                    continue
                left = _power(exponents[n, j - 1] - exponents[n, j])
                above = _power(exponents[n - 1, j] - exponents[n, j])
                for a in range(order):
                    for b in range(order):
                        silent, arrival = left * row[j, a, b], above * row[j, a, b]
                        for c in range(order):
                            by_steps[0, c, b] += silent * cells[n, j - 1, a, c]
                            by_steps[1, c, b] += arrival * cells[n - 1, j, a, c]
                            row[j - 1, a, c] += silent * steps[0, c, b]
                            earlier[j, a, c] += arrival * steps[1, c, b]
            row, earlier = earlier, row
            earlier.fill(0.0)
    return by_steps
