"""The recursion over many blocks in one call, for every likelihood and order.

One kernel holds the loop. It calls the likelihood's compiled pass if there is one, and otherwise returns to
have each block evaluated. The state after each block is one row of numbers, so an update costs nothing until
it is read. The kernel's arguments have the same types for every stream, so it can be given many at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamfit.estimation.online.scaled import Scaled, advance
from streamfit.events.operations import split
from streamfit.events.record import Events, measure_gaps
from streamfit.likelihood.base import Likelihood, Record, rate_ceiling
from streamfit.support.addresses import call_at
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, inlined, kernel
from streamfit.tracking.changes.regimes import Cusums, cusum_after

# A row has these numbers, and then the estimator's arrays, the CUSUMs and their events.
_LOGLIK, _GAPS, _INFORMATION_BLOCKS, _LEADER, _ARRAYS = range(5)
# The numbers in one call's rows. A row of a large model holds its whole information matrix.
_MOST_NUMBERS = 1 << 20

# The shapes of those arrays.
Shapes = tuple[tuple[int, ...], ...]
# A block's observed gaps, their total length, and the ceiling on rates.
Extent = tuple[int, float, float]
_NOT_EVALUATED = -1, 0.0, 0.0
# Gives `Likelihood.evaluate_each` of a block under an estimator's iterates, and the likelihood that it used.
Evaluate = Callable[[Events, Scaled], tuple[Floats, Likelihood]]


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
        estimator = Scaled(iterates, exposures, filters, figures, information, *rest)
        return estimator, Cusums(sums, list(map(int, lengths)))


def take_steps(
    estimator: Scaled,
    cusums: Cusums,
    events: Events,
    edges: Sequence[int],
    passes: tuple[int, Record],
    evaluate: Evaluate,
) -> Steps:
    """Learn at least the first of the blocks between these edges, and none after an alarm."""
    count, size = estimator.iterates.shape
    arrays = *estimator[:5], np.array(cusums, float) if cusums.sums else np.zeros((2, count))
    head = 0, 0, estimator.information_blocks, estimator.leader
    width = _ARRAYS + sum([array.size for array in arrays])
    edges = edges[: 2 + _MOST_NUMBERS // width]
    steps = Steps([], [], np.empty((len(edges), width)), tuple([array.shape for array in arrays]))
    np.concatenate([head, *arrays], axis=None, out=steps.rows[0])
    found = np.empty((count, 1 + 2 * size + estimator.filters.shape[1]))
    positions, taken, extent, is_done = np.array(edges), 0, _NOT_EVALUATED, False
    while not is_done:
        taken, is_done = _take_steps(*passes, positions, steps.shapes, steps.rows, found, taken, extent)
        steps.blocks.extend(split(events, edges[len(steps.blocks) : taken + 1 + (not is_done)]))
        if not is_done:
            found[:], used = evaluate(steps.blocks[-1], steps.state_after(taken)[0])
            extent = used.steps, used.elapsed, used.ceiling
            steps.blocks[-1].gaps[:] = used.events.gaps  # with a break for each that could not be learned
    steps.scored.extend(
        (loglik, int(gaps)) for loglik, gaps in steps.rows[1 : taken + 1, : _GAPS + 1].tolist()
    )
    return steps


_cusum_after, _rate_ceiling = inlined(cusum_after), inlined(rate_ceiling)


@allocating_part
def _array(row: Floats, shapes: Shapes, index: int) -> Floats:
    at = _ARRAYS
    for earlier in range(index):
        at += shapes[earlier][0] * shapes[earlier][1]
    return row[at : at + shapes[index][0] * shapes[index][1]].reshape(shapes[index])


@kernel
def _take_steps(
    passes: int,
    record: Record,
    edges: Integers,
    shapes: Shapes,
    rows: Floats,
    found: Floats,
    resumed: int,
    extent: Extent,
) -> tuple[int, bool]:
    """Fill `rows` from the block `resumed`, which `found` and `extent` describe if it has been evaluated.

    Returns the blocks taken, and False if the next one must be evaluated. `passes` is an address, or 0.
    """
    for block in range(resumed, len(edges) - 1):
        row, first, last = rows[block + 1], edges[block], edges[block + 1]
        for column in range(len(row)):
            row[column] = rows[block, column]
        iterates, exposures, filters, figures, information, cusums = [
            _array(row, shapes, index) for index in range(len(shapes))
        ]
        leader, (gaps, elapsed, ceiling) = int(row[_LEADER]), extent
        if block > resumed or gaps < 0:
            gaps, elapsed, shortest = measure_gaps(record[3][first:last])
            ceiling, arguments = _rate_ceiling(elapsed, shortest), (first, last, gaps, elapsed, iterates)
            is_usable = passes and elapsed > 0 and call_at(passes, True, (record, *arguments, filters, found))
            if not (is_usable and math.isfinite(found[leader, 0])):
                return block, False
        row[_LOGLIK], row[_GAPS] = found[leader, 0] if math.isfinite(found[leader, 0]) else -math.inf, gaps
        if row[_LOGLIK] == -math.inf:
            continue
        for k in range(len(filters)):
            for j in range(filters.shape[1]):
                filters[k, j] = found[k, 1 + 2 * iterates.shape[1] + j]
        if not (gaps and elapsed):
            continue
        estimator = iterates, exposures, filters, figures, information, row[_INFORMATION_BLOCKS], leader
        row[_INFORMATION_BLOCKS], row[_LEADER] = advance(*estimator, found, gaps, elapsed, ceiling)
        has_alarm = False
        for k in range(1, len(iterates)):
            cusums[0, k], cusums[1, k], is_alarm = _cusum_after(cusums[0, k], cusums[1, k], found[k, 0], gaps)
            has_alarm |= is_alarm
        if has_alarm:
            return block + 1, True
    return len(edges) - 1, True
