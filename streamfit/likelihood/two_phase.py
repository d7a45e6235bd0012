"""The whole fast path in one call, for one or two phases: on a short block, the calls would cost more."""

import numpy as np

from streamfit.likelihood.blocks import assemble, collect
from streamfit.likelihood.eigenbasis import eigenbasis_pass
from streamfit.likelihood.spectrum import decompose_two
from streamfit.model.arrays import Codes, Floats, Integers
from streamfit.model.compiling import kernel


@kernel
def two_phase_passes(
    entries: Integers,
    ends: Integers,
    phases: Integers,
    gaps: Floats,
    codes: Codes,
    rates: Floats,
    starts: Floats,
) -> tuple[Floats, Floats, Floats, Floats, bool]:
    """Statistics for each row of `rates`, and whether all are accurate. No `starts` means equilibrium."""
    count, size = rates.shape
    logliks, filters = np.empty(count), np.empty((count, 2))
    jumps, exposures, accurate = np.empty((count, size)), np.empty((count, size)), True
    opening = len(phases) ** 2 + ends[codes[0], 0]
    for row in range(count):
        blocks = assemble(entries, phases, len(ends), len(filters[0]), rates[row])
        vectors, adjoint = np.zeros((3, 2)), np.zeros(blocks.shape)
        for j in range(2):
            vectors[0, j] = starts[row, j] if len(starts) else blocks[opening, 0, j]
        spectrum = decompose_two(blocks, phases)
        logliks[row] = eigenbasis_pass((0, 0), blocks, spectrum, ends, phases, gaps, codes, vectors, adjoint)
        accurate &= not np.isnan(logliks[row])
        for j in range(2):
            filters[row, j] = vectors[1, j]
            adjoint[opening, 0, j] += 0.0 if len(starts) else vectors[2, j]
        counted, exposed = collect(entries, phases, rates[row], adjoint)
        for i in range(size):
            jumps[row, i], exposures[row, i] = counted[i], exposed[i]
    return logliks, jumps, exposures, filters, accurate
