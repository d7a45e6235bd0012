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
from streamfit.model.family import CACHED_FAMILIES, Family
from streamfit.model.markov import eliminate, solve_potential
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel

# Columns of `BlockLayout.entries`, which has a row for each jump that the family allows: the number of its
# rate, its block, the class that it leaves, its row and column in the block, its two ends as states of the
# whole chain (see `Family.rooted`), and the class that it enters.
_RATE, _BLOCK, _CLASS, _ROW, _COLUMN, _ORIGIN, _DESTINATION, _ENTERED = range(8)


class BlockLayout(NamedTuple):
    """Where each of a family's rates goes in the stack of blocks."""

    width: Width  # classes are padded to one power of two, so that few kernels need compiling
    entries: Integers  # (entry, column)
    ends: Integers  # (code, 2): the class before and after
    phases: Integers  # (class,)


@lru_cache(maxsize=CACHED_FAMILIES)
def layout_of(family: Family) -> BlockLayout:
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
    return BlockLayout((0,) * width, np.stack(columns, axis=1), np.array(ends), np.array(family.phases))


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
    entering = _stationary_flows(entries, phases, codes, width, rates)[2]
    for a in range(count):
        for b in range(count):
            for i in range(phases[a]):
                for j in range(width):
                    blocks[count * (count + a) + b, i, j] = entering[b, j] / entering[b, width]
    return blocks


@kernel
def _stationary_flows(
    entries: Integers, phases: Integers, codes: int, width: int, rates: Floats
) -> tuple[Floats, Floats, Floats]:
    """The generator after `eliminate`, its stationary vector, and the long-run rate of visible jumps
    into each state, as (class, phase) with the class's total in a last column."""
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
    chain, stationary, entering = _stationary_flows(entries, phases, codes, width, rates)
    # The derivative in the flow into each state, through the blocks of breaks, which hold it normalised.
    by_entering = np.zeros((count, width))
    for b in range(count):
        mean = 0.0
        for j in range(width):
            for a in range(count):
                for i in range(phases[a]):
                    by_entering[b, j] += adjoint[count * (count + a) + b, i, j]
            mean += by_entering[b, j] * entering[b, j] / entering[b, width]
        for j in range(width):
            by_entering[b, j] = (by_entering[b, j] - mean) / entering[b, width]
    # That flow depends on the stationary distribution, whose own derivative comes from Poisson's equation.
    potential = np.zeros(len(chain))
    for entry in entries:
        if entry[_BLOCK] < codes:
            potential[entry[_ORIGIN]] += rates[entry[_RATE]] * by_entering[entry[_ENTERED], entry[_COLUMN]]
    solve_potential(chain, potential)

    jumps, exposure = np.zeros(len(rates)), np.zeros(len(rates))
    for entry in entries:
        source, row = entry[_CLASS], entry[_ROW]
        by_entry = adjoint[entry[_BLOCK], row, entry[_COLUMN]]
        by_equilibrium = potential[entry[_DESTINATION]] - potential[entry[_ORIGIN]]
        if entry[_BLOCK] < codes:
            by_entry += adjoint[source * count + source, row, 0]
            by_equilibrium += by_entering[entry[_ENTERED], entry[_COLUMN]]
        by_equilibrium *= stationary[entry[_ORIGIN]]
        jumps[entry[_RATE]] += rates[entry[_RATE]] * (max(by_entry, 0.0) + max(by_equilibrium, 0.0))
        exposure[entry[_RATE]] += max(adjoint[codes + source, row, row], 0.0) + max(-by_equilibrium, 0.0)
    return jumps, exposure
