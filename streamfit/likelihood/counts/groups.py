"""The kernels of `large`: the moments of each group of paths, and the groups' densities at each count."""

import math

import numpy as np

from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import inlined, kernel

# A group has its weight over its normalising constant, its mean and its variance. The derivative in a group
# has those three, and then its summed precision.
HEIGHT, MEAN, VARIANCE, PRECISION = range(4)
# Beyond 8 standard deviations a group's density falls as a power, so that no row of a matrix underflows. The
# exact tail depends on paths far rarer than those that set the variance. Half the square is the power.
_NORMAL_SQUARE, _TAIL_POWER = 64.0, 32


@kernel
def follow_paths(one_slice: Floats, ranks: Integers, slices: int) -> Floats:
    """The first block row after each slice, as (slice, set, level, first phase, column).

    The top level stays empty.
    """
    order, columns = len(ranks), one_slice.shape[1]
    paths = np.zeros((slices + 1, len(one_slice), slices * (order - 1) + 2, order, columns))
    for index in range(len(one_slice)):
        for phase in range(order):
            paths[0, index, 0, phase, phase] = 1.0
        for done in range(slices):
            for level in range(done * (order - 1) + 1):
                for phase in range(order):
                    for row in range(columns):
                        value, reached = paths[done, index, level, phase, row], level + ranks[row % order]
                        for column in range(columns if value else 0):
                            paths[done + 1, index, reached, phase, column] += (
                                value * one_slice[index, row, column]
                            )
    return paths


@kernel
def retrace_paths(one_slice: Floats, ranks: Integers, paths: Floats, by_paths: Floats) -> Floats:
    """The derivative in `one_slice`, from that in the last of `paths`, which it overwrites."""
    order, columns, by_slice = len(ranks), one_slice.shape[1], np.zeros(one_slice.shape)
    earlier = np.empty(columns)
    for index in range(len(one_slice)):
        for done in range(len(paths) - 2, -1, -1):
            # Levels never fall, so each is overwritten only after its last use.
            for level in range(done * (order - 1) + 1):
                for phase in range(order):
                    for row in range(columns):
                        value, reached = paths[done, index, level, phase, row], level + ranks[row % order]
                        total = 0.0
                        for column in range(columns):
                            by_slice[index, row, column] += value * by_paths[index, reached, phase, column]
                            total += one_slice[index, row, column] * by_paths[index, reached, phase, column]
                        earlier[row] = total
                    for row in range(columns):
                        by_paths[index, level, phase, row] = earlier[row]
    return by_slice


@inlined
def _square(groups: Floats, group: int, count: float) -> float:
    return (count - groups[group, MEAN]) ** 2 / groups[group, VARIANCE]  # type: ignore[no-any-return]


@kernel
def mix(
    groups: Floats, sets: Integers, counts: Floats, matrices: Floats, scales: Floats, by_groups: Floats
) -> None:
    """Fill each count's matrix, and the logarithm of a factor on it. `groups` is (set, group, figure).

    Given `by_groups`, take `matrices` as the derivative in them, and fill that in the groups.
    """
    pairs = matrices.shape[1]
    for case in range(len(counts)):
        own, count, nearest = groups[sets[case]], counts[case], 1e300
        for group in range(len(own)):
            nearest = min(nearest, _square(own, group, count) if own[group, HEIGHT] else nearest)
        nearest = max(nearest, _NORMAL_SQUARE)
        scales[case] = -_TAIL_POWER * (1 + math.log(nearest / _NORMAL_SQUARE))
        for level in range(0, len(own), pairs):
            for group in range(level, level + pairs):
                density, square, slope = own[group, HEIGHT], _square(own, group, count), 1.0
                if not density:
                    continue
                if square <= _NORMAL_SQUARE:
                    density *= math.exp(_TAIL_POWER - square / 2)
                else:
                    density, slope = density * (nearest / square) ** _TAIL_POWER, _NORMAL_SQUARE / square
                if not len(by_groups):
                    matrices[case, group - level] += density
                    continue
                share = matrices[case, group - level] * density
                precision, index = share * slope / own[group, VARIANCE], sets[case]
                by_groups[index, group, HEIGHT] += share  # in its logarithm
                by_groups[index, group, MEAN] += precision * (count - own[group, MEAN])
                by_groups[index, group, VARIANCE] += precision * square / 2
                by_groups[index, group, PRECISION] += precision
