"""What the planner knows of a stream, as one record that its kernel and Python both use.

`clock` is the seconds that have passed, which no step of the stream's own clock disturbs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.support.compiling import inlined
from streamfit.tracking.scaling import demand, levels, work

# A step lasts as long as an autoscaler's period, or for very long requests, a twentieth of one.
STEP, _STEPS_A_SERVICE = 15, 20
# The advice is the highest need of this many steps, or of one start-up.
HELD_STEPS = 16


STATE = np.dtype(
    [
        ("has_started", "i8"),
        ("time", "i8"),  # of the last event, in nanoseconds
        ("clock", "f8"),  # when the open step began
        # The open step.
        ("began", "i8"),
        ("ends", "i8"),
        ("seconds", "f8"),  # of counts
        ("count", "f8"),
        ("late", "f8"),
        ("neighbours", "f8"),  # summed over its requests: the earlier ones, fading over a burst's length
        ("recent_requests", "f8"),
        ("burst_excess", "f8"),
        ("burst_requests", "f8"),
        ("silent_steps", "i8"),
        ("heard_at", "f8"),  # the end of the last step that had requests, or in which silence was usual
        ("pauses", "f8", 2),  # the two longest recent ones that were suspect
        ("is_holding", "i8"),
        ("felt_rate", "f8"),
        ("expected_rate", "f8"),  # were there no silence
        ("service_time", "f8"),
        ("needs", "f8", HELD_STEPS),  # a ring: the highest in each part of the time for which they are held
        ("needs_part", "i8"),
        ("part_began", "f8"),
        ("needed", "f8"),
        ("servers", "i8"),  # -1 before the first advice
        ("queue_ends", "f8"),  # when the latest request starts its service
        ("draws", "i8"),
        # The record.
        ("requests", "f8"),
        ("judged", "f8"),
        ("missed", "f8"),
        ("recent_judged", "f8"),
        ("recent_missed", "f8"),
        ("day_requests", "f8"),
        ("debt", "f8"),
        *levels.FIELDS,
        *demand.FIELDS,
        *work.FIELDS,
    ]
)


class Terms(NamedTuple):
    target: float
    probability: float
    deviations: float  # the normal quantile of that
    service_time: float  # 0 if it is measured
    scv: float
    startup: float
    fewest: int
    most: int


class Usual(NamedTuple):
    start: int  # in nanoseconds
    rates: NDArray[np.float32]  # in each hour of a week from then; empty if they are not known


@inlined
def step_length(state: Any) -> int:
    return STEP * 10**9 * max(int(min(state.service_time, 1e6) / _STEPS_A_SERVICE / STEP), 1)
