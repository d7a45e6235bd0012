"""The mean and spread of the requests' own service times, for `service_time = "measured"`."""

import math
from typing import Any

from streamfit.support.compiling import inlined

# Memories in requests. The slow mean starts again from the fast one when they are this many deviations apart.
_FAST, _SLOW, _SHIFT_DEVIATIONS = 100.0, 5000.0, 3.5
# One request counts for at most this many means, and the requests of one count for at most this many.
_LONGEST, _MOST_AT_ONCE = 100.0, 500.0
# Response times grow with the queue, but then neighbours differ no more than before. So beyond this factor,
# work is believed to have grown only as far as that difference has. The usual work follows within these
# seconds, so that work which stays longer is believed in the end.
_TRUSTED_GROWTH, _USUAL_SECONDS = 2.0, 6 * 3600.0

FIELDS = [
    ("works", "f8"),  # in the slow mean
    ("mean_work", "f8"),
    ("fast_work", "f8"),
    ("work_scv", "f8"),
    ("scv_works", "f8"),
    ("last_work", "f8"),
    ("work_step", "f8"),  # the mean difference between neighbours
    ("usual_work", "f8"),
    ("usual_work_step", "f8"),
    ("believed_share", "f8"),
]


@inlined
def add_work(state: Any, work: float, requests: float) -> None:
    """`work` is the mean of so many requests."""
    weight = min(requests, _MOST_AT_ONCE)
    if not state.mean_work:
        state.mean_work = state.fast_work = state.last_work = work
    work = min(work, _LONGEST * max(state.mean_work, state.fast_work))
    state.works, fast = min(state.works + weight, _SLOW), min(weight / min(state.works + weight, _FAST), 1.0)
    if requests == 1 and state.fast_work:
        state.scv_works = min(state.scv_works + 1, _SLOW)
        state.work_scv += (
            min((work / state.fast_work - 1) ** 2, _LONGEST) - state.work_scv
        ) / state.scv_works
    state.work_step += (abs(work - state.last_work) - state.work_step) * fast
    state.fast_work += (work - state.fast_work) * fast
    state.mean_work += (work - state.mean_work) * weight / state.works
    state.last_work = work
    deviation = state.mean_work * math.sqrt(max(state.work_scv, 0.1) / (2 * _FAST))
    if abs(state.fast_work - state.mean_work) > _SHIFT_DEVIATIONS * deviation:
        state.mean_work, state.works = state.fast_work, min(state.works, _FAST / 2)


@inlined
def believed_work(state: Any, seconds: float) -> float:
    """The mean service time, after a step this long."""
    if (state.scv_works < 2 * _FAST and state.steps < 4) or not state.usual_work:
        state.usual_work, state.usual_work_step = state.mean_work, state.work_step
    spread = state.work_step / state.usual_work_step if state.usual_work_step else 1.0
    believed = min(state.mean_work, state.usual_work * _TRUSTED_GROWTH * max(spread, 1.0))
    pace = min(seconds / _USUAL_SECONDS, 1.0)
    state.usual_work += (believed - state.usual_work) * pace
    state.usual_work_step += (state.work_step - state.usual_work_step) * pace
    state.believed_share = believed / state.mean_work if state.mean_work else 0.0
    return float(believed)
