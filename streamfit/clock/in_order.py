"""A compiled scan for arrivals that are in order and need nothing from the clock stage.

It finds the runs that the reorder buffer would release unchanged and the cleaner would leave alone, and stops
at the first that needs either of them. Tests hold it to the same results as theirs.
"""

import numpy as np

from streamfit.clock.buffer import next_release
from streamfit.clock.ordering import AHEAD_EVENTS
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel


@kernel
def scan_in_order(
    times: Integers,
    known: int,
    held: int,
    lacking: int,
    block: int,
    anchor: int,
    period: int,
    notable: float,
    longest_allowed: float,
    suspect_means: float,
    mean_gap: float,
) -> tuple[Floats, Integers, float]:
    """The gaps, the runs (see `CleanRuns`) and the outage rule's new mean gap.

    The first `known` times have been released already, and the next `held` were waiting in the buffer.
    """
    gaps, runs = np.empty(len(times) - known), np.empty((len(times) - known, 3), np.int64)
    start, count = known, 0
    while start + held < len(times):
        end, overdue = next_release(times, start + held, lacking - held, anchor, period)
        if not (overdue or end - start == lacking):
            break
        rising, longest = True, 0.0
        for row in range(start, end):
            rising &= times[row] > times[row - 1]
            gaps[row - known] = np.uint64(times[row] - times[row - 1]) / 1e9
            longest = max(longest, gaps[row - known])
        if not rising or 2.0 * (times[end - 1] // 2 - times[end - AHEAD_EVENTS] // 2) > notable:
            break
        if longest > longest_allowed or longest > suspect_means * mean_gap:
            break
        lacking -= end - start
        runs[count, 0], runs[count, 1], runs[count, 2] = end - known, times[end - 1], lacking == 0
        start, count, held, anchor = end, count + 1, 0, times[end - 1]
        mean_gap = min(mean_gap, longest) if suspect_means < np.inf else mean_gap
        lacking = lacking or block
    return gaps[: start - known], runs[:count], mean_gap
