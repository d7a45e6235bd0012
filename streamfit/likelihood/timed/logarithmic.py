"""The last resort: the papers' formulas with every probability held as its logarithm.

It is about a thousand times slower than the other algorithms. It runs only when uniformization underflows,
as when a one-way chain has all its mass on a fast state through a very long gap.
"""

import math

import numpy as np

from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel

# A term this far below the largest, in logarithms, is under the rounding error of their sum.
_NEGLIGIBLE_LOG_TERM = 40
# Derivatives are capped at exp of this, so that their sum over a record cannot overflow.
_HIGHEST_EXPONENT = 600.0
# Squarings beyond log2(q gap). They bring q step to 1/8 or less, where the series converges fast.
_EXTRA_SQUARINGS = 4
# Terms of that series beyond the matrix's size: enough for full precision at such a step.
_LOG_SERIES_EXTRA_TERMS = 11


@kernel
def _log_product(left: Floats, right: Floats) -> Floats:
    """log(A @ B), given log A and log B."""
    result = np.full((left.shape[0], right.shape[1]), -math.inf)
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            largest, mass = -math.inf, 0.0
            for k in range(len(right)):
                largest = max(largest, left[i, k] + right[k, j])
            if largest > -math.inf:
                for k in range(len(right)):
                    if left[i, k] + right[k, j] > largest - _NEGLIGIBLE_LOG_TERM:
                        mass += math.exp(left[i, k] + right[k, j] - largest)
                result[i, j] = largest + math.log(mass)
    return result


@kernel
def _log_entries(matrix: Floats, rows: int, columns: int, diagonal: float) -> Floats:
    """The logarithm of each entry of matrix[:rows, :columns] + diagonal I."""
    result = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            result[i, j] = np.log(max(matrix[i, j] + (diagonal if i == j else 0.0), 0.0))
    return result


@kernel
def _log_exponential(shifted: Floats, fastest: float, gap: float) -> Floats:
    """log exp((M - qI) gap), given log M, by a series and repeated squaring."""
    size = len(shifted)
    squarings = int(max(math.log2(fastest * gap + 1e-300) + _EXTRA_SQUARINGS, 0.0))
    step = gap / 2.0**squarings
    result = np.full((size, size), -math.inf)
    for term in range(size + _LOG_SERIES_EXTRA_TERMS, 0, -1):
        result = _log_product(shifted, result)
        for i in range(size):
            for j in range(size):
                result[i, j] += np.log(step / term)
            result[i, i] = np.logaddexp(result[i, i], 0.0)
    for i in range(size):
        for j in range(size):
            result[i, j] -= fastest * step
    for _ in range(squarings):
        result = _log_product(result, result)
    return result


@kernel
def logarithmic_pass(
    blocks: Floats,
    ends: Integers,
    phases: Integers,
    gaps: Floats,
    codes: Codes,
    vectors: Floats,
    adjoint: Floats,
    trace: Floats,
) -> float:
    """As `uniformization_pass`, but -inf for an impossible record, whose `trace` is left unfinished."""
    width, code_count, length = blocks.shape[1], len(ends), len(gaps)
    fastest = np.zeros(len(phases))
    for index in range(len(phases)):
        for j in range(width):
            fastest[index] = max(fastest[index], -blocks[code_count + index, j, j])
    filters, scales = np.empty((length + 1, 1, width)), np.empty(length)
    for j in range(width):
        filters[0, 0, j] = np.log(vectors[0, j])
    ones, loglik = np.zeros((width, 1)), 0.0
    for k in range(length):
        source = ends[codes[k], 0]
        size = phases[source]
        silent = _log_entries(blocks[code_count + source], size, size, fastest[source])
        before = _log_product(filters[k], _log_exponential(silent, fastest[source], gaps[k]))
        after = _log_product(before, _log_entries(blocks[codes[k]], size, width, 0.0))
        scales[k] = _log_product(after, ones)[0, 0]
        if scales[k] == -math.inf:
            return -math.inf
        loglik += scales[k]
        for j in range(width):
            filters[k + 1, 0, j] = after[0, j] - scales[k]
            vectors[1, j] = math.exp(filters[k + 1, 0, j])
            if len(trace):
                trace[k, j] = math.exp(filters[k, 0, j])
        if len(trace):
            trace[k, width] = _log_product(before, ones[:size])[0, 0]
    if len(trace):
        return loglik

    backward = np.zeros((width, 1))
    for k in range(length - 1, -1, -1):
        source = ends[codes[k], 0]
        size = phases[source]
        silent = _log_entries(blocks[code_count + source], size, size, fastest[source])
        after = _log_product(_log_entries(blocks[codes[k]], size, width, 0.0), backward)
        # Van Loan's block matrix (Mark and Ephraim, eq. 45).
        doubled = np.full((2 * size, 2 * size), -math.inf)
        for i in range(size):
            for j in range(size):
                doubled[i, j] = doubled[size + i, size + j] = silent[i, j]
                doubled[i, size + j] = after[i, 0] + filters[k, 0, j] - scales[k]
        doubled = _log_exponential(doubled, fastest[source], gaps[k])
        decay = doubled[:size, :size].copy()
        before, earlier = _log_product(filters[k], decay), _log_product(decay, after)
        for i in range(size):
            for j in range(size):
                adjoint[code_count + source, i, j] += math.exp(min(doubled[j, size + i], _HIGHEST_EXPONENT))
            for j in range(width):
                adjoint[codes[k], i, j] += math.exp(
                    min(before[0, i] + backward[j, 0] - scales[k], _HIGHEST_EXPONENT)
                )
        for i in range(width):
            backward[i, 0] = earlier[i, 0] - scales[k] if i < size else -math.inf
    for j in range(width):
        vectors[2, j] = math.exp(min(backward[j, 0], _HIGHEST_EXPONENT))
    return loglik
