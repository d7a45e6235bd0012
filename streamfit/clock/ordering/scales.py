"""The lengths of time by which a stamp is judged, all in nanoseconds. Files and streams share them."""

import numpy as np

from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import inlined, kernel

# A stamp is far from the rest beyond this many mean gaps, and this many times the longest usual gap.
_FAR_GAPS, _FAR_LONGEST = 1000, 20
# Where nearly all times tie, the tick is taken to be at most a day.
_LONGEST_TICK = 86_400e9
# The most that a sender may lag, or for slow streams this many gaps. Anything further is another clock.
MAX_LAG, _MAX_LAG_GAPS = 600e9, 100
# A sender that flushes once a minute has been heard from twice in this time.
LONGEST_ABSENCE = 150e9
# Events this many times further apart than the stream's may be those of a minority of its senders.
SPARSE = 3
# A jump back may be a step of the clock only if this many events stay back.
STEP_EVENTS = 32
# A run of fewer stamps far ahead is wild; after a longer one, the return is a step.
LEVEL_EVENTS = 8
# Up to this many stamps that leave the rest and come back may be a glitch, and do not show a sender.
GLITCH_EVENTS = 11
# Fewer events than this are no evidence of a step or of a sender.
FEWEST_WITNESSES = 4


def offsets_from(origin: int, times: Integers) -> Floats:
    return np.asarray((times // 2 - origin // 2) * 2.0, np.float64)  # halved, since differences may overflow


@inlined
def span(later: int, earlier: int) -> float:
    return ((later >> 1) - (earlier >> 1)) * 2.0


@kernel
def scales(rises: Floats, events: float) -> tuple[float, float, float]:
    """From the gaps above zero among so many events: the usual mean gap; how far from all others a stamp must
    be to be suspect; and how deep a jump back must be to be more than disorder.

    The longest two gaps may be faults themselves, and count as long as the third.
    """
    count = len(rises)
    if count < FEWEST_WITNESSES and events < STEP_EVENTS - 1:
        return 1.0, np.inf, MAX_LAG
    total = longest = 0.0
    if count < FEWEST_WITNESSES:
        longest = _LONGEST_TICK
        for rise in rises:
            longest = min(longest, rise)
        mean_gap = longest * max(count, 1) / events
    else:
        first = second = 0.0
        for rise in rises:
            longest, second, first = (
                max(longest, min(second, rise)),
                max(second, min(first, rise)),
                max(first, rise),
            )
        for rise in rises:
            total += min(rise, longest)
        mean_gap = total / events
    far = max(_FAR_GAPS * mean_gap, _FAR_LONGEST * longest)
    return mean_gap, far, min(far, max(_MAX_LAG_GAPS * mean_gap, MAX_LAG))
