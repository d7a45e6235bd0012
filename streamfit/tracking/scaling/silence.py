"""What a silence means: a usual night, a pause between bursts, or a sender that may be broken."""

import math
from typing import Any

from streamfit.support.compiling import inlined
from streamfit.tracking.scaling.state import Usual

# A silence is suspect once this many requests were due within these seconds of it, unless under this share of
# them is usual at that time.
_MISSED_REQUESTS, _SOON, _USUAL_SILENCE = 15.0, 300.0, 0.1
# Nor is it until it is this many times a pause that has recurred lately. Longer pauses are the calendar's.
_PAUSES_TO_BROKEN, _LONGEST_PAUSE = 1.5, 1800.0
# After this many steps of silence, more of it teaches nothing.
LONG_SILENCE = 120
# A stream is idle after a silence of this many mean gaps.
_IDLE_GAPS = 5
# An hour is the start of the day if its usual rate is over this many times that of these seconds before.
_OPENING, _OPENING_SECONDS = 3.0, 540.0
_DAY = 86_400.0


@inlined
def _usual_at(usual: Usual, time: int, later: float, is_smooth: bool) -> float:
    hours, rates = ((time - usual.start) / 1e9 + later) / 3600 - 0.5 * is_smooth, usual.rates
    hour, share = math.floor(hours), (hours - math.floor(hours)) * is_smooth
    return float(rates[hour % len(rates)] * (1 - share) + rates[(hour + 1) % len(rates)] * share)


@inlined
def consult_calendar(state: Any, usual: Usual, time: int, lead: float, seconds: float) -> tuple[float, float]:
    """The rate to be ready for if the day is about to start, and the share by which the usual rate moves."""
    if not len(usual.rates):
        return 0.0, 0.0
    this_hour, before = _usual_at(usual, time, -1e-3, False), _usual_at(usual, time, -_OPENING_SECONDS, False)
    opening = _usual_at(usual, time, lead - 1e-3, False) - _OPENING * before
    if this_hour < _USUAL_SILENCE * state.expected_rate:
        state.expected_rate, state.heard_at = 0.0, state.clock
    if this_hour >= opening > state.expected_rate:
        state.expected_rate = opening
    now, then = _usual_at(usual, time, -seconds / 2, True), _usual_at(usual, time, lead - seconds / 2, True)
    floor = 0.05 * state.day_requests / min(state.clock, _DAY) + 1e-12
    return opening, min((then + floor) / (now + floor) - 1, 1.0)


@inlined
def is_idle(state: Any, seconds: float) -> bool:
    """Whether the silence is more than a gap between requests, so that the pool may be empty."""
    steps = state.silent_steps
    is_long = steps >= len(state.needs) and steps * seconds * state.expected_rate >= _IDLE_GAPS
    return bool(is_long or steps > LONG_SILENCE or (steps > 1 and not state.expected_rate))


@inlined
def usual_pause(state: Any) -> float:
    return float(_PAUSES_TO_BROKEN * state.pauses[1])


@inlined
def may_be_broken(state: Any, count: float, seconds: float, peakedness: float) -> bool:
    """Whether a stream of times has stopped dead, for longer than its pauses usually last."""
    silence, pauses = state.clock - state.heard_at, state.pauses
    is_dead = state.expected_rate * min(silence, _SOON) >= _MISSED_REQUESTS * peakedness
    if not count:
        return bool(is_dead and silence > usual_pause(state))
    pause = min(silence - seconds, _LONGEST_PAUSE) if is_dead else 0.0
    longest, second = pauses[0] * math.exp(-silence / _DAY), pauses[1] * math.exp(-silence / _DAY)
    pauses[0], pauses[1], state.heard_at = max(longest, pause), max(second, min(longest, pause)), state.clock
    return False
