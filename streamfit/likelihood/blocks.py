"""From free rates to the blocks that the kernels multiply, and from their derivatives back to statistics.

Each gap has a code, which names the matrix applied at its end. With d classes:

    a d + b        the visible jump from class a to class b
    a d + a        any visible jump out of a, where the record ends (it leads to state 0 of class 0)
    d² + a d + b   a break: forget the filter and start from the equilibrium of class b
    2 d² + k - 1   an arrival with a batch of k

The stack of blocks holds one matrix for each code, and after them the silent block of each class.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.vectors import Width
from streamfit.model.family import Family
from streamfit.model.markov import eliminate, solve_potential
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel

# Columns of `Layout.entries`. ORIGIN and DESTINATION number the whole chain from a recurrent state.
_RATE, _BLOCK, _CLASS, _ROW, _COLUMN, _ORIGIN, _DESTINATION, _ENTERED = range(8)


class Layout(NamedTuple):
    width: Width  # classes are padded to one power of two, so that few kernels need compiling
    entries: Integers  # (entry, column)
    ends: Integers  # (code, 2): the class before and after
    phases: Integers  # (class,)


@lru_cache(maxsize=256)
def layout_of(family: Family) -> Layout:
    count = len(family.phases)
    pairs = [(a, b) for a in range(count) for b in range(count)]
    ends = [(a, b if a != b else 0) for a, b in pairs] + pairs + [(0, 0)] * (len(family.allowed) - 1)
    source, target = family.classes[family.row], family.classes[family.column]
    code = np.where(family.matrix > 0, 2 * len(pairs) + family.matrix - 1, source * count + target)
    columns = [
        family.rate,
        np.where(family.visible, code, len(ends) + source),
        source,
        family.phase[family.row],
        family.phase[family.column],
        family.rooted[family.row],
        family.rooted[family.column],
        target,
    ]
    width = max(2, 1 << (max(family.phases) - 1).bit_length())
    return Layout((0,) * width, np.stack(columns, axis=1), np.array(ends), np.array(family.phases))


@kernel
def assemble(entries: Integers, phases: Integers, codes: int, width: int, rates: Floats) -> Floats:
    """The stack of blocks for these rates."""
    count = len(phases)
    blocks = np.zeros((codes + count, width, width))
    for entry in entries:
        rate, source, row = rates[entry[_RATE]], entry[_CLASS], entry[_ROW]
        blocks[entry[_BLOCK], row, entry[_COLUMN]] += rate
        blocks[codes + source, row, row] -= rate
        if entry[_BLOCK] < codes:
            blocks[source * count + source, row, 0] += rate
    entering = _equilibrium(entries, phases, codes, width, rates)[2]
    for a in range(count):
        for b in range(count):
            for i in range(phases[a]):
                for j in range(width):
                    blocks[count * (count + a) + b, i, j] = entering[b, j] / entering[b, width]
    return blocks


@kernel
def _equilibrium(
    entries: Integers, phases: Integers, codes: int, width: int, rates: Floats
) -> tuple[Floats, Floats, Floats]:
    """The eliminated generator, its stationary vector, and the visible flow into each state and class."""
    order = 0
    for size in phases:
        order += size
    chain = np.zeros((order, order))
    for entry in entries:
        chain[entry[_ORIGIN], entry[_DESTINATION]] += rates[entry[_RATE]]
    stationary = eliminate(chain)
    entering = np.zeros((len(phases), width + 1))
    for entry in entries:
        if entry[_BLOCK] < codes:
            flow = stationary[entry[_ORIGIN]] * rates[entry[_RATE]]
            entering[entry[_ENTERED], entry[_COLUMN]] += flow
            entering[entry[_ENTERED], width] += flow
    return chain, stationary, entering


@kernel
def collect(entries: Integers, phases: Integers, rates: Floats, adjoint: Floats) -> tuple[Floats, Floats]:
    """Expected jumps N and exposure T of each rate, from the log-likelihood's derivative in each block.

    The equilibrium that starts each segment depends on the rates too. Its derivative is added to N where
    it is positive and to T where it is negative, so N / rate - T is the exact score.
    """
    count, width = len(phases), adjoint.shape[1]
    codes = len(adjoint) - count
    chain, stationary, entering = _equilibrium(entries, phases, codes, width, rates)
    pull = np.zeros((count, width))
    for b in range(count):
        mean = 0.0
        for j in range(width):
            for a in range(count):
                for i in range(phases[a]):
                    pull[b, j] += adjoint[count * (count + a) + b, i, j]
            mean += pull[b, j] * entering[b, j] / entering[b, width]
        for j in range(width):
            pull[b, j] = (pull[b, j] - mean) / entering[b, width]
    potential = np.zeros(len(chain))
    for entry in entries:
        if entry[_BLOCK] < codes:
            potential[entry[_ORIGIN]] += rates[entry[_RATE]] * pull[entry[_ENTERED], entry[_COLUMN]]
    solve_potential(chain, potential)

    jumps, exposure = np.zeros(len(rates)), np.zeros(len(rates))
    for entry in entries:
        source, row = entry[_CLASS], entry[_ROW]
        gain = adjoint[entry[_BLOCK], row, entry[_COLUMN]]
        start = potential[entry[_DESTINATION]] - potential[entry[_ORIGIN]]
        if entry[_BLOCK] < codes:
            gain += adjoint[source * count + source, row, 0]
            start += pull[entry[_ENTERED], entry[_COLUMN]]
        start *= stationary[entry[_ORIGIN]]
        jumps[entry[_RATE]] += rates[entry[_RATE]] * (max(gain, 0.0) + max(start, 0.0))
        exposure[entry[_RATE]] += max(adjoint[codes + source, row, row], 0.0) + max(-start, 0.0)
    return jumps, exposure
