"""What one stream has yet to track, and the one place that decides the batch of each call to its tracker.

Events are joined as they arrive, saved up while the daemon is behind, and split if they would take too long.
No result depends on the batches.
"""

from collections import deque
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings

# A task that takes longer than this is slow, and the other streams go on without it.
SLOW_SECONDS = 0.05
# A batch should take this long at most, so that a long backlog is published and saved as it goes.
BATCH_SECONDS = 0.25
# A call to a tracker costs as much as learning a thousand events, so a batch should have this many.
_USUAL_BATCH = 4000
# Bounds on the limit that a stream's measured speed sets to its batches.
_MIN_BATCH, _MAX_BATCH = 256, 1 << 18
# Fewer events than this are not what keeps the daemon behind, and never wait. More wait this long at most.
_FEW_EVENTS, _LONGEST_WAIT_SECONDS = 100, 2.0
# The memory of a queued event (its time and mark), and of an item beside its events.
_EVENT_BYTES, _ITEM_BYTES = 16, 256


class Break(NamedTuple):
    lost: int | None  # events, if they were estimated


class ReleaseHeld:
    """Learn the events that are held for ordering."""


Item = Stamps | Break | ReleaseHeld | TrackerSettings


class Backlog:
    """The worker's, but for the tracker and its speed, which belong to the task while there is one."""

    def __init__(self, tracker: TrackerCore) -> None:
        self.name, self.tracker = tracker.stream, tracker
        self.items: deque[Item] = deque()
        self.queued = self.tracked = 0  # items, ever
        self.events = 0  # queued, and not yet tracked
        self.cpu_seconds = SLOW_SECONDS  # of the last task; a new stream goes after those known to be quick
        self.has_task = self.is_releasing = False
        self._batch_limit = _USUAL_BATCH
        # Events that have arrived and are not yet queued, their number, and when the first came.
        self._arrived: list[Stamps] = []
        self.arrived_events, self._arrived_at = 0, 0.0

    @property
    def is_busy(self) -> bool:
        return self.tracked < self.queued

    @property
    def size(self) -> int:
        """In bytes."""
        return self.events * _EVENT_BYTES + (self.queued - self.tracked) * _ITEM_BYTES

    def receive(self, stamps: Stamps, now: float) -> None:
        if not self._arrived:
            self._arrived_at = now
        self._arrived.append(stamps)
        self.arrived_events += len(stamps)

    def should_save_up(self, now: float) -> bool:
        """Whether a daemon that is behind gains by letting what has arrived wait for more."""
        is_small = _FEW_EVENTS <= self.arrived_events < _USUAL_BATCH
        return is_small and now - self._arrived_at <= _LONGEST_WAIT_SECONDS

    def queue(self, item: Item | None = None) -> None:
        """Queue the events that have arrived, and then the item."""
        for field, alike in groupby(self._arrived, attrgetter("field")):
            parts, last = list(alike), self.items[-1] if self.items else None
            if isinstance(last, Stamps) and last.field == field and len(last) < _USUAL_BATCH:
                self.items[-1] = Stamps.concatenate([last, *parts])
            else:
                self._append(Stamps.concatenate(parts))
        self.events += self.arrived_events
        self._arrived, self.arrived_events = [], 0
        if isinstance(item, Break) and self.items and isinstance(last := self.items[-1], Break):
            self.items[-1] = last if item.lost is None else Break(item.lost + (last.lost or 0))
        elif item is not None:
            self._append(item)

    def split(self, stamps: Stamps) -> tuple[Stamps, Stamps | None]:
        """The next batch of these queued events, and the rest."""
        limit = self._batch_limit
        return (stamps[:limit], stamps[limit:]) if len(stamps) > limit else (stamps, None)

    def note_speed(self, events: int, cpu_seconds: float) -> None:
        if events >= _MIN_BATCH:
            fitting = events * BATCH_SECONDS / max(cpu_seconds, 1e-6)
            self._batch_limit = int(max(_MIN_BATCH, min(fitting, 4 * self._batch_limit, _MAX_BATCH)))

    def _append(self, item: Item) -> None:
        self.items.append(item)
        self.queued += 1
