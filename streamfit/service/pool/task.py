"""One thread's work on one stream's backlog. This is where the daemon calls its trackers."""

import time
from collections import deque
from contextlib import suppress

from streamfit.events.stamps import Stamps
from streamfit.service.pool.backlog import BATCH_SECONDS, SLOW_SECONDS, Backlog, Break, Item, ReleaseHeld
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.update import Update


class Task:
    """Made while the worker queues nothing, run on any thread, and ended on the worker."""

    def __init__(self, backlog: Backlog, described: set[object]) -> None:
        self.backlog = backlog
        self.updates: list[Update] = []
        self.error: Exception | None = None
        self.lost_share: float | None = None  # the highest that an estimated loss caused
        self._items, backlog.items, backlog.has_task = backlog.items, deque(), True
        self._described = described
        self._events = self._items_done = 0
        self._has_released = False
        self._field: str | None = None

    def run(self) -> None:
        began, cpu_began = time.monotonic(), time.thread_time()
        try:
            while self._items and time.monotonic() - began < BATCH_SECONDS:
                self._take(self._items.popleft())
        except Exception as error:
            self.error = error
        self.backlog.cpu_seconds = time.thread_time() - cpu_began
        if self.updates:
            self._describe(is_slow=time.monotonic() - began > SLOW_SECONDS)

    def end(self) -> None:
        backlog = self.backlog
        self._items.extend(backlog.items)
        backlog.items, backlog.has_task = self._items, False
        backlog.tracked += self._items_done
        backlog.events -= self._events
        backlog.is_releasing &= not self._has_released

    def _take(self, item: Item) -> None:
        backlog, tracker = self.backlog, self.backlog.tracker
        if isinstance(item, Stamps):
            (batch, rest), began = backlog.split(item), time.thread_time()
            self.updates += tracker.feed(batch)
            backlog.note_speed(len(batch), time.thread_time() - began)
            self._events, self._field = self._events + len(batch), batch.field
            if rest is not None:
                self._items.appendleft(rest)
                return
        elif isinstance(item, Break):
            tracker.interrupt(lost=item.lost or 0)
            if item.lost is not None:
                self.lost_share = max(self.lost_share or 0.0, tracker.lost_share)
        elif isinstance(item, ReleaseHeld):
            self.updates += tracker.release_held()
            self._has_released = True
        else:
            backlog.tracker = remade(tracker, item)
        self._items_done += 1

    def _describe(self, is_slow: bool) -> None:
        """Build a document that may be slow or need a new kernel here, where no other stream waits for it."""
        sort = id(self.backlog.tracker.settings), self._field
        if is_slow or sort not in self._described:
            with suppress(Exception):  # whoever reads the document reports it
                self.updates[-1].to_document()
            self._described.add(sort)


def remade(tracker: TrackerCore, settings: TrackerSettings) -> TrackerCore:
    """A new tracker in the same state, as after a restart with these settings."""
    new = TrackerCore.restore(tracker.snapshot(), settings)
    new.refit_timer, new.arrivals = tracker.refit_timer, tracker.arrivals
    return new
