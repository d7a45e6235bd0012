"""The reorder buffer: decides, from the events alone, when they are settled enough to be learned."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamfit.clock.ordering import AHEAD_EVENTS, arrange
from streamfit.clock.settings import ClockSettings
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Integers
from streamfit.support.compiling import kernel

# Accepted times kept as context for judging the next ones.
CONTEXT = 64
# Events of one tick are held until the tick is over, up to this many.
MOST_TIED = 1 << 20
# After a tie, ticks are kept whole for this many events.
_TIE_MEMORY = 500
NOTHING = Stamps(np.empty(0, dtype=np.int64))


def _no_times() -> Integers:
    return np.empty(0, dtype=np.int64)


@dataclass
class ReorderBuffer:
    """Holds events until a block is due. A stream that has never been out of order is not delayed at all;
    one that has keeps back twice the deepest disorder it has shown, up to `reorder_events`."""

    pending: Stamps = NOTHING
    earlier: Integers = field(default_factory=_no_times)
    depth: int = 0
    whole_ticks: bool = False
    ties_expected: int = 0  # for this many more events, ticks are kept whole because times have tied
    notable: float = 0.0  # the last few events need a closer look if they span more nanoseconds than this
    # The arrival that last made a release, and the fewest events that must be pending for the next.
    anchor: int | None = None
    least_pending: int = 0

    def push(
        self, stamps: Stamps, wanted: Callable[[], int], settings: ClockSettings, tally: Counter[str]
    ) -> Iterator[tuple[Stamps, bool]]:
        """Ordered runs of events, each with whether time (and not a full block) released it.

        `wanted` tells how many events the open block lacks; it is asked again after each run.
        """
        times, position = np.ascontiguousarray(stamps.times), 0
        period = period_of(settings)
        while position < len(times):
            held = len(self.pending.times)
            needed = max(max(wanted() + self.depth, self.least_pending) - held, 1)
            end, overdue = next_release(
                times, position, needed, self.anchor or 0, 0 if self.anchor is None else period
            )
            arriving, due, position = stamps[position:end], overdue or end - position == needed, end
            self.pending = Stamps.concatenate([self.pending, arriving]) if held else arriving
            if due:
                ready = self.release(settings, tally, final=False)
                if len(self.earlier):
                    self.anchor = int(times[end - 1])
                if len(ready.times):
                    yield ready, overdue
        # Copies, so that a few waiting events do not keep the caller's whole batch alive.
        self.pending, self.earlier = self.pending[np.arange(len(self.pending.times))], self.earlier.copy()

    def release(self, settings: ClockSettings, tally: Counter[str], final: bool) -> Stamps:
        times, undecided = self.pending.times, 0
        backward, tied, reach = _survey(self.earlier, times)
        if tied and settings.resolution != "off":
            self.ties_expected = _TIE_MEMORY
        if backward or reach > self.notable:
            result = arrange(
                self.pending, self.earlier, settings.clock_faults, final, tally, settings.reorder_events
            )
            self.pending, undecided = result.stamps, result.undecided
            self.notable = result.notable if result.notable < np.inf else 0.0
            if result.displacement:
                self.depth = min(max(self.depth, 2 * result.displacement + 8), settings.reorder_events)
        count = len(self.pending.times)
        if not final:
            count = self._whole_ticks_within(max(count - max(self.depth, undecided), 0), count - undecided)
        ready, self.pending = self.pending, NOTHING
        if count < len(ready.times):
            ready, self.pending = ready[:count], ready[count:]
        self.ties_expected = max(self.ties_expected - count, 0)
        # Waiting for a quarter more each time keeps a long hold from costing quadratic time.
        self.least_pending = 0 if count else len(self.pending) * 5 // 4
        self._remember(ready)
        return ready

    def skip_past(self, times: Integers) -> None:
        """Take it that all that was held, and then more events ending in these times, left in order."""
        self.pending, self.earlier, self.anchor = NOTHING, times[-CONTEXT:].copy(), int(times[-1])

    def gap_after(self, time: int) -> float:
        """Seconds to the first event still held: 0 if there is none, and infinite across a break."""
        if not len(self.pending):
            return 0.0
        broken = self.pending.breaks is not None and self.pending.breaks[0]
        return np.inf if broken else abs(int(self.pending.times[0]) - time) / 1e9

    def _whole_ticks_within(self, count: int, settled: int) -> int:
        if not (self.whole_ticks or self.ties_expected) or not count or count > MOST_TIED:
            return count
        times = self.pending.times
        others = np.flatnonzero(times[:count] != times[min(count, settled - 1)])
        count = int(others[-1]) + 1 if len(others) else 0
        # The first run must span two ticks, or the length of one would be unknown.
        return count if len(self.earlier) or (count and times[0] != times[count - 1]) else 0

    def _remember(self, ready: Stamps) -> None:
        if ready.breaks is not None and ready.breaks.any():
            self.earlier = ready.times[np.flatnonzero(ready.breaks)[-1] :][-CONTEXT:]
        elif len(ready.times) >= CONTEXT:
            self.earlier = ready.times[-CONTEXT:]
        else:
            self.earlier = np.concatenate([self.earlier, ready.times])[-CONTEXT:]


def period_of(settings: ClockSettings) -> int:
    """The nanoseconds of event time after which a run is released; 0 for never."""
    return 0 if isinstance(settings.block_seconds, str) else int(min(settings.block_seconds, 4e9) * 1e9)


@kernel
def next_release(times: Integers, first: int, needed: int, anchor: int, period: int) -> tuple[int, bool]:
    """Where the next run ends, and whether it ends because an event is a period away from the anchor."""
    end = min(first + needed, len(times))
    for row in range(first, end if period else first):
        if abs(times[row] // 2 - anchor // 2) >= (period + 1) // 2:  # halved, since differences may overflow
            return row + 1, True
    return end, False


@kernel
def _survey(earlier: Integers, times: Integers) -> tuple[bool, bool, float]:
    """Whether times ever fall, whether they tie, and the time that the last few events span."""
    backward = tied = False
    if len(earlier):
        backward, tied = times[0] < earlier[-1], times[0] == earlier[-1]
    for row in range(1, len(times)):
        backward |= times[row] < times[row - 1]
        tied |= times[row] == times[row - 1]
    since = len(times) - AHEAD_EVENTS
    start = times[max(since, 0)] if since >= 0 or not len(earlier) else earlier[max(since, -len(earlier))]
    return backward, tied, 2.0 * (times[-1] // 2 - start // 2)
