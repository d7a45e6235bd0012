"""One model's score on each block of a stretch of events."""

import math

import numpy as np

from streamfit.events.operations import between
from streamfit.events.record import Events, measure_gaps
from streamfit.likelihood.base import NO_PASSES, Record
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.choice import likelihood_of
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family
from streamfit.support.addresses import call_at
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel


def block_scores(family: Family, events: Events, rates: Floats, block: int) -> Floats:
    """A row of scores in the log-rates for each of the last whole blocks; NaN for an impossible block."""
    size, edges = len(rates), np.arange(len(events.gaps) % block, len(events.gaps) + 1, block)
    whole = likelihood_of(family, events)
    passes, record = whole.compiled_passes() if type(whole) is TimedLikelihood else NO_PASSES
    found = np.empty((len(edges) - 1, 1 + 2 * size + len(layout_of(family).width)))
    done = 0
    while done < len(found):
        start = found[done - 1 : done, 1 + 2 * size :] if done and math.isfinite(found[done - 1, 0]) else None
        found[done] = likelihood_of(family, between(events, *edges[done : done + 2])).evaluate_each(
            rates[None], start
        )
        done = _go_on(passes, record, edges, np.array([rates]), found, done + 1) if passes else done + 1
    found[~np.isfinite(found[:, 0])] = math.nan
    return np.asarray(found[:, 1 : 1 + size] - rates * found[:, 1 + size : 1 + 2 * size])


@kernel
def _go_on(passes: int, record: Record, edges: Integers, rates: Floats, found: Floats, resumed: int) -> int:
    """Fill `found` from the block `resumed`. Returns the first that the compiled pass could not take."""
    for block in range(resumed, len(found)):
        first, last = edges[block], edges[block + 1]
        gaps, elapsed, _ = measure_gaps(record[3][first:last])
        filters, row = found[block - 1 : block, 1 + 2 * rates.shape[1] :].copy(), found[block : block + 1]
        is_usable = elapsed > 0 and math.isfinite(found[block - 1, 0])
        if not (
            is_usable and call_at(passes, True, (record, first, last, gaps, elapsed, rates, filters, row))
        ):
            return block
    return len(found)
