"""From rates to statistics by the closed form, in one kernel, since calls dominate on short records."""

import numpy as np

from streamfit.likelihood.blocks import assemble, collect
from streamfit.likelihood.timed.closed_form import closed_form_pass
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel

_EQUILIBRIUM_BLOCK = 1  # the block of a break, each of whose rows is the equilibrium (see `blocks`)


@kernel
def two_phase_passes(
    entries: Integers,
    phases: Integers,
    gaps: Floats,
    steps: int,
    elapsed: float,
    rates: Floats,
    starts: Floats,
    out: Floats,
) -> bool:
    """For each row of `rates`, a row of `out`: the log-likelihood, jumps, exposures and final filter.

    With `starts` empty, passes start from equilibrium. False if any probability left the range of a float.
    """
    count, size = rates.shape
    # These are always 3 and 2, but as literals they would make numba compile a second `assemble`.
    codes, width = 3 * len(phases), 2 * len(phases)
    for row in range(count):
        blocks = assemble(entries, phases, codes, width, rates[row])
        vectors, adjoint = np.zeros((3, 2)), np.zeros(blocks.shape)
        for j in range(2):
            vectors[0, j] = starts[row, j] if len(starts) else blocks[_EQUILIBRIUM_BLOCK, 0, j]
        out[row, 0] = closed_form_pass(blocks, gaps, steps, elapsed, vectors, adjoint)
        if np.isnan(out[row, 0]):
            return False
        for j in range(2):
            out[row, 1 + 2 * size + j] = vectors[1, j]
            adjoint[_EQUILIBRIUM_BLOCK, 0, j] += 0.0 if len(starts) else vectors[2, j]
        jumps, exposures = collect(entries, phases, rates[row], adjoint)
        for i in range(size):
            out[row, 1 + i], out[row, 1 + size + i] = jumps[i], exposures[i]
    return True
