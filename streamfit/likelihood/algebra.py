"""The small pieces of arithmetic that the kernels share."""

import math

import numpy as np

from streamfit.likelihood.vectors import (
    Vector,
    filled,
    fused,
    lane,
    lanes,
    load,
    polynomial,
    store,
    total,
    with_lane,
)
from streamfit.support.arrays import Floats
from streamfit.support.compiling import inlined, part

# About 1e100. A forward vector is rescaled only when its sum leaves [1 / this, this], which keeps the
# division and the logarithm of the usual scaling (Roberts et al., eq. 16) out of the loop. A power of two
# scales without rounding.
_RESCALING = 2.0**332
# A pass keeps this many numbers of forward state at a time, so it stays in cache at any record length.
CHUNK_NUMBERS = 8192
# exp of this stands for zero. Products with it stay clear of subnormal numbers, which are slow.
LOWEST_EXPONENT = -600.0
# Taylor coefficients, as polynomials in x².
_EXP_EVEN, _EXP_ODD = (tuple(1 / math.factorial(power) for power in range(first, 13, 2)) for first in (0, 1))
_COSINE, _SINE = (
    tuple((-1) ** half / math.factorial(2 * half + first) for half in range(7)) for first in (0, 1)
)


@inlined
def row_times(row: Vector, matrices: Floats, index: int) -> Vector:
    """row @ matrices[index], summed in two halves to shorten the chain of dependent additions."""
    even = load(row, matrices, (index, 0)) * lane(row, 0)
    if lanes(row) == 2:
        return fused(load(row, matrices, (index, 1)), lane(row, 1), even)
    odd = load(row, matrices, (index, 1)) * lane(row, 1)
    for pair in range(1, lanes(row) // 2):
        even = fused(load(row, matrices, (index, 2 * pair)), lane(row, 2 * pair), even)
        odd = fused(load(row, matrices, (index, 2 * pair + 1)), lane(row, 2 * pair + 1), odd)
    return even + odd


@inlined
def times_column(matrices: Floats, index: int, column: Vector) -> Vector:
    """matrices[index] @ column."""
    result = filled(column, 0.0)
    for i in range(lanes(column)):
        result = with_lane(result, i, total(load(column, matrices, (index, i)) * column))
    return result


@inlined
def add_outer(matrices: Floats, index: int, left: Vector, right: Vector) -> None:
    """matrices[index] += outer(left, right)."""
    for i in range(lanes(left)):
        store(matrices, (index, i), fused(right, lane(left, i), load(left, matrices, (index, i))))


@inlined
def rescaling_for(weight: float) -> float:
    """The factor that brings a forward vector with this sum back in range: mostly 1, and 0 if none can."""
    if 1 / _RESCALING < weight < _RESCALING:
        return 1.0
    if not 1 / _RESCALING**2 < weight < _RESCALING**2:
        return 0.0
    return _RESCALING if weight < 1 else 1 / _RESCALING


@inlined
def chunk_at(stage: int, chunks: int) -> int:
    """The chunk to work on at each of a pass's 2 chunks - 1 stages: first to last, and then back again.

    Only the forward vector at the start of each chunk is stored. On the way back, a chunk's forward
    recursion is repeated from that checkpoint, and then its backward recursion runs.
    """
    return stage if stage < chunks else 2 * chunks - 2 - stage


@part
def exponentiate(values: Floats) -> None:
    """exp in place, for values up to about 1, in a form that compiles to vector instructions."""
    for k in range(len(values)):
        x = max(values[k], LOWEST_EXPONENT)
        # exp(x) = 2**octaves exp(r), with r small enough for the series. The numbers are 1/ln 2 and ln 2.
        octaves = np.floor(fused(x, 1.4426950408889634, 0.5))
        r = fused(octaves, -0.6931471805599453, x)
        # 2**octaves, by writing the exponent bits of a float.
        power = np.int64((np.int64(np.int32(octaves)) + 1023) << 52).view(np.float64)
        values[k] = fused(r, polynomial(r * r, _EXP_ODD), polynomial(r * r, _EXP_EVEN)) * power


@part
def rotate(decays: Floats, angles: Floats) -> None:
    """Overwrite decays with decay * cos(angle), and angles with decay * sin(angle)."""
    for k in range(len(angles)):
        # The series takes an eighth of the angle, within [-π/8, π/8], which is then doubled three times.
        turns = np.floor(angles[k] * (0.5 / math.pi) + 0.5)
        r = fused(turns, -2 * math.pi, angles[k]) * 0.125
        sine, cosine = r * polynomial(r * r, _SINE), polynomial(r * r, _COSINE)
        for _ in range(3):
            sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
        angles[k] = decays[k] * sine
        decays[k] *= cosine
