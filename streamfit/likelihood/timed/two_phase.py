"""From rates to statistics in one kernel, for up to two phases a class: calls dominate on short records.

Both kernels take the same arguments. For each row of `rates` they fill a row of `out` as
`Likelihood.evaluate_each` does, from the gaps `first` to `last`, of which `steps` are observed. With `starts`
empty, passes start from equilibrium. They return False if their algorithm would be inaccurate.

Their `record` has a `BlockLayout`'s entries, ends and phases; the gaps; and for the eigenbasis, the gaps with
breaks as zeros and their codes.
"""

from collections.abc import Callable

import numpy as np

from streamfit.likelihood.base import Record
from streamfit.likelihood.blocks import assemble, collect
from streamfit.likelihood.timed.closed_form import closed_form_pass
from streamfit.likelihood.timed.eigenbasis import eigenbasis_pass
from streamfit.likelihood.timed.spectrum import decompose_two
from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, kernel

Passes = Callable[[Record, int, int, int, float, Floats, Floats, Floats], bool]

_WIDTH = (0, 0)
_BREAK = 1  # its block, in a family of one class


@kernel
def closed_form_passes(
    record: Record,
    first: int,
    last: int,
    steps: int,
    elapsed: float,
    rates: Floats,
    starts: Floats,
    out: Floats,
) -> bool:
    for row in range(len(rates)):
        blocks, vectors, adjoint = _prepare(record, rates, starts, row, _BREAK)
        out[row, 0] = closed_form_pass(blocks, record[3][first:last], steps, elapsed, vectors, adjoint)
        if np.isnan(out[row, 0]):
            return False
        _finish(record, rates, starts, row, _BREAK, vectors, adjoint, out)
    return True


@kernel
def eigenbasis_passes(
    record: Record,
    first: int,
    last: int,
    steps: int,
    elapsed: float,
    rates: Floats,
    starts: Floats,
    out: Floats,
) -> bool:
    _, ends, phases, _, gaps, codes = record
    equilibrium = len(phases) ** 2 + ends[codes[first], 0]
    for row in range(len(rates)):
        blocks, vectors, adjoint = _prepare(record, rates, starts, row, equilibrium)
        spectrum = decompose_two(blocks, phases)
        out[row, 0] = eigenbasis_pass(
            _WIDTH, blocks, spectrum, ends, phases, gaps[first:last], codes[first:last], vectors, adjoint
        )
        if np.isnan(out[row, 0]):
            return False
        _finish(record, rates, starts, row, equilibrium, vectors, adjoint, out)
    return True


@allocating_part
def _prepare(
    record: Record, rates: Floats, starts: Floats, row: int, equilibrium: int
) -> tuple[Floats, Floats, Floats]:
    """`equilibrium` is the block of a break into the first class, each of whose rows is its equilibrium."""
    blocks = assemble(record[0], record[2], len(record[1]), len(_WIDTH), rates[row])
    vectors = np.zeros((3, 2))
    for j in range(2):
        vectors[0, j] = starts[row, j] if len(starts) else blocks[equilibrium, 0, j]
    return blocks, vectors, np.zeros(blocks.shape)


@allocating_part
def _finish(
    record: Record,
    rates: Floats,
    starts: Floats,
    row: int,
    equilibrium: int,
    vectors: Floats,
    adjoint: Floats,
    out: Floats,
) -> None:
    size = rates.shape[1]
    for j in range(2):
        out[row, 1 + 2 * size + j] = vectors[1, j]
        adjoint[equilibrium, 0, j] += 0.0 if len(starts) else vectors[2, j]
    jumps, exposures = collect(record[0], record[2], rates[row], adjoint)
    for i in range(size):
        out[row, 1 + i], out[row, 1 + size + i] = jumps[i], exposures[i]
