"""The small pieces of arithmetic that the kernels share."""

import math

import numpy as np

from streamfit.likelihood.vectors import Vector, filled, lane, lanes, load, store, total, with_lane
from streamfit.model.arrays import Floats
from streamfit.model.compiling import inlined, part

# Forward vectors are rescaled only when they leave [1 / _BOOST, _BOOST]. That keeps the division and the
# logarithm of the usual scaling (Roberts et al., eq. 16) out of the loop.
_BOOST = 2.0**332
# A pass keeps this many numbers of forward state at a time, so it stays in cache at any record length.
CHUNK_NUMBERS = 8192


@inlined
def row_times(row: Vector, matrices: Floats, index: int) -> Vector:
    """row @ matrices[index], summed in two halves to shorten the chain of dependent additions."""
    even = load(row, matrices, (index, 0)) * lane(row, 0)
    odd = load(row, matrices, (index, 1)) * lane(row, 1)
    for pair in range(1, lanes(row) // 2):
        even = even + load(row, matrices, (index, 2 * pair)) * lane(row, 2 * pair)
        odd = odd + load(row, matrices, (index, 2 * pair + 1)) * lane(row, 2 * pair + 1)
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
    for i in range(lanes(left)):
        store(matrices, (index, i), load(left, matrices, (index, i)) + right * lane(left, i))


@inlined
def boost_for(weight: float) -> float:
    """The factor that brings a forward vector of this weight back in range: mostly 1, and 0 if none can."""
    if 1 / _BOOST < weight < _BOOST:
        return 1.0
    if not 1 / _BOOST**2 < weight < _BOOST**2:
        return 0.0
    return _BOOST if weight < 1 else 1 / _BOOST


@inlined
def chunk_at(stage: int, chunks: int) -> int:
    """Chunks are visited in order, and then again in reverse, where each is also swept backward."""
    return stage if stage < chunks else 2 * chunks - 2 - stage


@part
def exponentiate(values: Floats) -> None:
    """exp in place, for values up to about 1, in a form that compiles to vector instructions."""
    for k in range(len(values)):
        x = max(values[k], -600.0)  # e**-600 counts as zero, and products with it stay normal numbers
        octaves = np.floor(x * 1.4426950408889634 + 0.5)
        r = x - octaves * 0.6931471805599453
        low = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
        high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
        cube = r * r * r
        high += cube * r * r * (1 / 39916800 + r * (1 / 479001600))
        power = np.int64((np.int64(np.int32(octaves)) + 1023) << 52).view(np.float64)
        values[k] = (low + cube * cube * high) * power


@part
def rotate(decays: Floats, angles: Floats) -> None:
    """Overwrite decays with decay * cos(angle), and angles with decay * sin(angle)."""
    for k in range(len(angles)):
        turns = np.floor(angles[k] * (0.5 / math.pi) + 0.5)
        r = (angles[k] - turns * (2 * math.pi)) * 0.125
        s = r * r
        sine = r * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110 * (1 - s / 156))))))
        cosine = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56 * (1 - s / 90 * (1 - s / 132)))))
        for _ in range(3):
            sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
        angles[k] = decays[k] * sine
        decays[k] *= cosine
