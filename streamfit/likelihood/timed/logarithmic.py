"""The last resort: the papers' formulas with every probability held as its logarithm.

It is about a thousand times slower than the other paths. It runs only when the careful path underflows,
as when a one-way chain has all its mass on a fast state through a very long gap.
"""

import math

import numpy as np

from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel


@kernel
def _product(left: Floats, right: Floats) -> Floats:
    result = np.full((left.shape[0], right.shape[1]), -math.inf)
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            top, mass = -math.inf, 0.0
            for k in range(len(right)):
                top = max(top, left[i, k] + right[k, j])
            if top > -math.inf:
                for k in range(len(right)):
                    if left[i, k] + right[k, j] > top - 40:
                        mass += math.exp(left[i, k] + right[k, j] - top)
                result[i, j] = top + math.log(mass)
    return result


@kernel
def _logarithm(matrix: Floats, rows: int, columns: int, diagonal: float) -> Floats:
    result = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            result[i, j] = np.log(max(matrix[i, j] + (diagonal if i == j else 0.0), 0.0))
    return result


@kernel
def _exponential(shifted: Floats, fastest: float, gap: float) -> Floats:
    """log exp((M - qI) gap), given log M, by a series and repeated squaring."""
    size = len(shifted)
    squarings = int(max(math.log2(fastest * gap + 1e-300) + 4, 0.0))
    step = gap / 2.0**squarings
    result = np.full((size, size), -math.inf)
    for term in range(size + 11, 0, -1):
        result = _product(shifted, result)
        for i in range(size):
            for j in range(size):
                result[i, j] += np.log(step / term)
            result[i, i] = np.logaddexp(result[i, i], 0.0)
    for i in range(size):
        for j in range(size):
            result[i, j] -= fastest * step
    for _ in range(squarings):
        result = _product(result, result)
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
    """As `careful_pass`. For an impossible record it is -inf, and `trace` is left unwritten from there."""
    width, kinds, length = blocks.shape[1], len(ends), len(gaps)
    fastest = np.zeros(len(phases))
    for index in range(len(phases)):
        for j in range(width):
            fastest[index] = max(fastest[index], -blocks[kinds + index, j, j])
    filters, scales = np.empty((length + 1, 1, width)), np.empty(length)
    for j in range(width):
        filters[0, 0, j] = np.log(vectors[0, j])
    ones, loglik = np.zeros((width, 1)), 0.0
    for k in range(length):
        source = ends[codes[k], 0]
        size = phases[source]
        silent = _logarithm(blocks[kinds + source], size, size, fastest[source])
        before = _product(filters[k], _exponential(silent, fastest[source], gaps[k]))
        after = _product(before, _logarithm(blocks[codes[k]], size, width, 0.0))
        scales[k] = _product(after, ones)[0, 0]
        if scales[k] == -math.inf:
            return -math.inf
        loglik += scales[k]
        for j in range(width):
            filters[k + 1, 0, j] = after[0, j] - scales[k]
            vectors[1, j] = math.exp(filters[k + 1, 0, j])
            if len(trace):
                trace[k, j] = math.exp(filters[k, 0, j])
        if len(trace):
            trace[k, width] = _product(before, ones[:size])[0, 0]
    if len(trace):
        return loglik

    backward = np.zeros((width, 1))
    for k in range(length - 1, -1, -1):
        source = ends[codes[k], 0]
        size = phases[source]
        silent = _logarithm(blocks[kinds + source], size, size, fastest[source])
        after = _product(_logarithm(blocks[codes[k]], size, width, 0.0), backward)
        # Van Loan's block matrix (Mark and Ephraim, eq. 45).
        doubled = np.full((2 * size, 2 * size), -math.inf)
        for i in range(size):
            for j in range(size):
                doubled[i, j] = doubled[size + i, size + j] = silent[i, j]
                doubled[i, size + j] = after[i, 0] + filters[k, 0, j] - scales[k]
        doubled = _exponential(doubled, fastest[source], gaps[k])
        decay = doubled[:size, :size].copy()
        before, earlier = _product(filters[k], decay), _product(decay, after)
        for i in range(size):
            for j in range(size):
                adjoint[kinds + source, i, j] += math.exp(min(doubled[j, size + i], 600.0))
            for j in range(width):
                adjoint[codes[k], i, j] += math.exp(min(before[0, i] + backward[j, 0] - scales[k], 600.0))
        for i in range(width):
            backward[i, 0] = earlier[i, 0] - scales[k] if i < size else -math.inf
    for j in range(width):
        vectors[2, j] = math.exp(min(backward[j, 0], 600.0))
    return loglik
