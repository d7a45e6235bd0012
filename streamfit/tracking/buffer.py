"""The reorder buffer: decides, from the events alone, when they are settled enough to be learned."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamfit.model.arrays import Integers
from streamfit.model.stamps import Stamps
from streamfit.tracking.ordering import AHEAD_EVENTS, arrange
from streamfit.tracking.settings import TrackerSettings

# Accepted times kept as context for judging the next ones.
_CONTEXT = 64
# Events of one tick are held until the tick is over, up to this many.
MOST_TIED = 1 << 20


def _no_times() -> Integers:
    return np.empty(0, dtype=np.int64)


@dataclass
class ReorderBuffer:
    """Holds events until a block is due. A stream that has never been out of order is not delayed at all;
    one that has keeps back twice the deepest disorder it has shown, up to `reorder_events`."""

    pending: Stamps = field(default_factory=lambda: Stamps(_no_times()))
    earlier: Integers = field(default_factory=_no_times)
    depth: int = 0
    whole_ticks: bool = False
    far: float = 0.0
    # The arrival that last made a release, and the fewest events that must be pending for the next.
    anchor: int | None = None
    least_pending: int = 0

    def push(
        self,
        stamps: Stamps,
        wanted: Callable[[], int],
        settings: TrackerSettings,
        tally: Counter[str],
    ) -> Iterator[tuple[Stamps, bool]]:
        """Ordered runs of events, each with whether time (and not a full block) released it.

        `wanted` tells how many events the open block lacks; it is asked again after each run.
        """
        position = 0
        period = (
            None if isinstance(settings.block_seconds, str) else int(min(settings.block_seconds, 4e9) * 1e9)
        )
        while position < len(stamps):
            needed = max(max(wanted() + self.depth, self.least_pending) - len(self.pending), 1)
            arriving, overdue = stamps[position : position + needed], False
            if period is not None and self.anchor is not None:
                beyond = (arriving.times >= self.anchor + period) | (arriving.times <= self.anchor - period)
                if overdue := bool(beyond[first := beyond.argmax()]):
                    arriving = arriving[: first + 1]
            position += len(arriving)
            self.pending = Stamps.concatenate([self.pending, arriving]) if len(self.pending) else arriving
            if overdue or len(arriving) == needed:
                ready = self.release(settings, tally, final=False)
                if len(self.earlier):
                    self.anchor = int(arriving.times[-1])
                if len(ready):
                    yield ready, overdue
        # Copies, so that a few waiting events do not keep the caller's whole batch alive.
        self.pending, self.earlier = (
            self.pending[np.arange(len(self.pending))],
            self.earlier.copy(),
        )

    def release(self, settings: TrackerSettings, tally: Counter[str], final: bool) -> Stamps:
        times, undecided = self.pending.times, 0
        context = np.concatenate([self.earlier[-AHEAD_EVENTS:], times])
        rising = context[1:] > context[:-1]
        if not rising.all():
            self.whole_ticks |= settings.resolution != "off" and bool((context[1:] == context[:-1]).any())
            rising = context[1:] >= context[:-1]
        if not rising.all() or int(context[-1]) - int(context[-AHEAD_EVENTS:][0]) > self.far:
            result = arrange(self.pending, self.earlier, settings.clock_faults, final, tally)
            self.pending, undecided = result.stamps, result.undecided
            self.far = result.far if result.far < np.inf else 0.0
            if result.displacement:
                self.depth = min(
                    max(self.depth, 2 * result.displacement + 8),
                    settings.reorder_events,
                )
        count = len(self.pending)
        if not final:
            count = self._whole_ticks_within(max(count - max(self.depth, undecided), 0), count - undecided)
        ready, self.pending = self.pending[:count], self.pending[count:]
        # Waiting for a quarter more each time keeps a long hold from costing quadratic time.
        self.least_pending = 0 if count else len(self.pending) * 5 // 4
        self._remember(ready)
        return ready

    def _whole_ticks_within(self, count: int, settled: int) -> int:
        if not self.whole_ticks or not count or count > MOST_TIED:
            return count
        times = self.pending.times
        others = np.flatnonzero(times[:count] != times[min(count, settled - 1)])
        count = int(others[-1]) + 1 if len(others) else 0
        # The first run must span two ticks, or the length of one would be unknown.
        return count if len(self.earlier) or (count and times[0] != times[count - 1]) else 0

    def _remember(self, ready: Stamps) -> None:
        if ready.breaks is not None and ready.breaks.any():
            self.earlier = ready.times[np.flatnonzero(ready.breaks)[-1] :][-_CONTEXT:]
        elif len(ready) >= _CONTEXT:
            self.earlier = ready.times[-_CONTEXT:]
        else:
            self.earlier = np.concatenate([self.earlier, ready.times])[-_CONTEXT:]
