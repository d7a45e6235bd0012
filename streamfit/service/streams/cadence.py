"""When a stream's events usually arrive, and so how long it may go without any. It never reads a clock."""

import math
from itertools import pairwise
from typing import NamedTuple

from streamfit.events.stamps import NANOSECONDS
from streamfit.support.arrays import Integers

# No shorter wait is silence: senders restart, collect garbage and retransmit.
MIN_SILENCE_SECONDS = 10.0
# A stream with no model has shown too few gaps to be judged any sooner.
_MIN_SILENCE_WHILE_LEARNING_SECONDS = 300.0
# Silence is this many usual pauses. One missed flush or report is not enough, and two are.
_PAUSES_TO_SILENCE = 2.5
# Deliveries are this uneven anyway, so shorter pauses are not recorded and do not lower the rate.
_JITTER_SECONDS = 1.0
# A pause recurs if another was at least this share of it. One that stands alone was an outage.
_RECURRENCE_SHARE = 0.25
# A pause is remembered for this many times its length: a flush for minutes, a night for weeks.
_MEMORY_IN_PAUSES = 50
# Enough that a few outages leave room for the usual pauses.
_PAUSES_KEPT = 8
# A delivery is overdue after this many times its usual wait.
_WAITS_TO_OVERDUE = 1.5
# A wait in which this many events were expected is empty less than once in a hundred times.
_MISSED_EVENTS = 5.0


class Pause(NamedTuple):
    seconds: float
    forgotten_at: float


class Cadence(NamedTuple):
    """Never changed, so any thread may read it. Each `now` is in seconds on one monotonic clock."""

    delivered_at: float
    # The last event's time in nanoseconds, and the seconds between it and the one before.
    last_time: int | None = None
    last_gap: float = math.inf
    # The longest waits between deliveries, longest first; and the parts of them that senders spent buffering.
    pauses: tuple[Pause, ...] = ()
    delays: tuple[Pause, ...] = ()
    # The longest recent gap in event time, and how many events had been received when it was measured.
    longest_gap: float = 0.0
    measured_at_received: int = 0
    # Events have arrived and wait for the stream's own slow work, so it has no age.
    is_busy: bool = False

    def after_delivery(self, now: float, times: Integers) -> "Cadence":
        """With one more batch of event times, in nanoseconds and in arrival order."""
        pauses, delays, last = self.pauses, self.delays, int(times[-1])
        if self.last_time is not None and (pause := now - self.delivered_at) > _JITTER_SECONDS:
            gap = max(int(times[0]) - self.last_time, 0) / NANOSECONDS
            pauses, delays = _with_pause(pauses, pause, now), _with_pause(delays, pause - gap, now)
        before = int(times[-2]) if len(times) > 1 else self.last_time
        last_gap = math.inf if before is None else max(last - before, 0) / NANOSECONDS
        return Cadence(now, last, last_gap, pauses, delays, self.longest_gap, self.measured_at_received)

    def needs_longest_gap(self, now: float, received: int) -> bool:
        """Whether to scan the gaps again: only in a pause, and only if it could change the verdict."""
        age, unmeasured = self.age(now), received - self.measured_at_received
        if not unmeasured or age <= 2 * _JITTER_SECONDS:
            return False
        # A tenth more events, or a thousand, may have pushed an old long gap out of the window.
        return unmeasured >= min(received / 10, 1000) or age > self.silent_after() / 2

    def with_longest_gap(self, seconds: float, received: int) -> "Cadence":
        return self._replace(longest_gap=seconds, measured_at_received=received)

    def age(self, now: float) -> float:
        return 0.0 if self.is_busy else max(now - self.delivered_at, 0.0)

    def silent_after(self, has_model: bool = True) -> float:
        """The seconds without a delivery that make the stream silent."""
        pauses = self._remembered(self.pauses)
        if has_model:
            recurring = (pause for pause, lesser in pairwise(pauses) if lesser >= _RECURRENCE_SHARE * pause)
            least, usual = MIN_SILENCE_SECONDS, next(recurring, 0.0)
        else:
            least, usual = _MIN_SILENCE_WHILE_LEARNING_SECONDS, max(pauses, default=0.0)
        return max(least, _PAUSES_TO_SILENCE * max(usual, self.longest_gap))

    def rate_ceiling(self, now: float) -> float:
        """The highest rate that is believable when nothing has arrived for this long."""
        # A sender may be buffering, and a count is not due before its interval ends.
        wait = max(self._remembered(self.delays), default=_JITTER_SECONDS) + self.last_gap
        overdue = self.age(now) - _JITTER_SECONDS - _WAITS_TO_OVERDUE * wait
        return _MISSED_EVENTS / overdue if overdue > 0 else math.inf

    def _remembered(self, pauses: tuple[Pause, ...]) -> list[float]:
        return [pause.seconds for pause in pauses if pause.forgotten_at > self.delivered_at]


def _with_pause(pauses: tuple[Pause, ...], seconds: float, now: float) -> tuple[Pause, ...]:
    if seconds <= _JITTER_SECONDS:
        return pauses
    kept = [pause for pause in pauses if pause.forgotten_at > now]
    kept.append(Pause(seconds, now + _MEMORY_IN_PAUSES * seconds))
    return tuple(sorted(kept, reverse=True)[:_PAUSES_KEPT])
