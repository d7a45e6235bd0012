"""The recursion over many blocks in one kernel, which stops where Python has something to decide.

It gives what `Scaled.step` and `Cusums.added` give block by block, and keeps the state after each block as
one row of numbers, so that an update costs nothing until it is read.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfit.estimation.online.scaled import Scaled, advance
from streamfit.events.operations import split
from streamfit.events.record import Events, measure_gaps
from streamfit.likelihood.base import Record, rate_ceiling
from streamfit.support.addresses import address_of, call_at
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, inlined, kernel
from streamfit.tracking.changes.regimes import Cusums, cusum_after

# A row has these numbers, and then the estimator's arrays, the CUSUMs and their events.
_LOGLIK, _GAPS, _INFORMATION_BLOCKS, _LEADER, _ARRAYS = range(5)

# The shapes of those arrays.
Shapes = tuple[tuple[int, ...], ...]


class Steps(NamedTuple):
    blocks: list[Events]
    scored: list[tuple[float, int]]  # each block's log-likelihood, and its observed gaps
    rows: Floats  # before the first block, and after each
    shapes: Shapes

    def leader_after(self, blocks: int) -> int:
        return int(self.rows.item(blocks, _LEADER))

    def state_after(self, blocks: int) -> tuple[Scaled, Cusums]:
        row, arrays, at = self.rows[blocks].copy(), [], _ARRAYS
        for height, width in self.shapes:
            arrays.append(row[at : (at := at + height * width)].reshape(height, width))
        iterates, exposures, filters, figures, information, cusums = arrays
        rest = row.item(_INFORMATION_BLOCKS), self.leader_after(blocks)
        sums, lengths = cusums.tolist()
        return Scaled(iterates, exposures, filters, figures, information, *rest), Cusums(
            sums, list(map(int, lengths))
        )


def take_steps(
    estimator: Scaled, cusums: Cusums, passes: tuple[int, Record], events: Events, edges: Sequence[int]
) -> Steps | None:
    """Learn the blocks between these edges up to the first alarm, or to one that needs another algorithm."""
    (address, record), iterates = passes, estimator.iterates
    assert address
    arrays = *estimator[:5], np.array(cusums, float) if cusums.sums else np.zeros((2, len(iterates)))
    start = np.concatenate([(0, 0, estimator.information_blocks, estimator.leader), *arrays], axis=None)
    rows, found = np.empty((len(edges), len(start))), np.empty((len(iterates), 2 * iterates.shape[1] + 3))
    rows[0], shapes = start, tuple(array.shape for array in arrays)
    kernels = address, address_of(advance, *arrays[:5], 0.0, 0, found, 0, 0.0, 0.0)
    if not (taken := _take_steps(*kernels, record, np.array(edges), shapes, rows, found)):
        return None
    scored = [(loglik, int(gaps)) for loglik, gaps in rows[1 : taken + 1, : _GAPS + 1].tolist()]
    return Steps(split(events, edges[: taken + 1]), scored, rows, shapes)


_cusum_after, _rate_ceiling = inlined(cusum_after), inlined(rate_ceiling)


@allocating_part
def _array(row: Floats, shapes: Shapes, index: int) -> Floats:
    at = _ARRAYS
    for earlier in range(index):
        at += shapes[earlier][0] * shapes[earlier][1]
    return row[at : at + shapes[index][0] * shapes[index][1]].reshape(shapes[index])


@kernel
def _take_steps(
    passes: int, advance: int, record: Record, edges: Integers, shapes: Shapes, rows: Floats, found: Floats
) -> int:
    """Fill `rows` from its first, and return the blocks taken. The first two arguments are addresses."""
    for block in range(len(edges) - 1):
        row, first, last = rows[block + 1], edges[block], edges[block + 1]
        for column in range(len(row)):
            row[column] = rows[block, column]
        iterates, exposures, filters, figures, information, cusums = [
            _array(row, shapes, index) for index in range(len(shapes))
        ]
        gaps, elapsed, shortest = measure_gaps(record[3][first:last])
        is_usable = elapsed > 0 and call_at(
            passes, True, (record, first, last, gaps, elapsed, iterates, filters, found)
        )
        leader = int(row[_LEADER])
        if not (is_usable and math.isfinite(found[leader, 0])):
            return block
        row[_LOGLIK], row[_GAPS] = found[leader, 0], gaps
        estimator = iterates, exposures, filters, figures, information, row[_INFORMATION_BLOCKS], leader
        arguments = (*estimator, found, gaps, elapsed, _rate_ceiling(elapsed, shortest))
        row[_INFORMATION_BLOCKS], row[_LEADER] = call_at(advance, (elapsed, leader), arguments)
        has_alarm = False
        for k in range(1, len(iterates)):
            cusums[0, k], cusums[1, k], is_alarm = _cusum_after(cusums[0, k], cusums[1, k], found[k, 0], gaps)
            has_alarm |= is_alarm
        if has_alarm:
            return block + 1
    return len(edges) - 1
