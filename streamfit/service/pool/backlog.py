"""What one stream has yet to track, and a turn in which a thread works through some of it."""

import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.update import Update

# A turn that takes longer than this is slow, and the other streams go on without it.
SLOW_SECONDS = 0.05
# A turn ends at its first chance after this long, so that a long backlog is published and saved as it goes.
_TURN_SECONDS = 0.25
# Events are fed in pieces that should take one turn, within these sizes. No result depends on the pieces.
_MIN_PIECE, _FIRST_PIECE, _MAX_PIECE = 256, 4096, 1 << 18
# The memory of a waiting event (its time and mark), and of a step beside its events.
_EVENT_BYTES, _STEP_BYTES = 16, 256


class Break(NamedTuple):
    lost: int | None  # events, if they were estimated


class ReleaseHeld:
    """Learn the events that are held for ordering."""


Step = Stamps | Break | ReleaseHeld | TrackerSettings


class Backlog:
    """The worker's, but for `tracker`, which belongs to the turn while there is one."""

    def __init__(self, tracker: TrackerCore) -> None:
        self.name, self.tracker = tracker.stream, tracker
        self.steps: deque[Step] = deque()
        self.queued = self.tracked = 0  # steps, ever
        self.events = 0  # not yet tracked
        self.cpu_seconds = SLOW_SECONDS  # of the last turn; a new stream goes after those known to be quick
        self.piece = _FIRST_PIECE
        self.has_turn = False

    @property
    def is_busy(self) -> bool:
        return self.tracked < self.queued

    @property
    def size(self) -> int:
        """In bytes."""
        return self.events * _EVENT_BYTES + (self.queued - self.tracked) * _STEP_BYTES

    def append(self, step: Step) -> None:
        last = self.steps[-1] if self.steps else None
        if isinstance(step, Stamps):
            self.events += len(step)
            if isinstance(last, Stamps) and last.field == step.field and len(last) < _FIRST_PIECE:
                self.steps[-1] = Stamps.concatenate([last, step])
                return
        elif isinstance(step, Break) and isinstance(last, Break):
            self.steps[-1] = last if step.lost is None else Break(step.lost + (last.lost or 0))
            return
        self.steps.append(step)
        self.queued += 1


class Turn:
    """Made while the worker adds no steps, run on any thread, and ended on the worker."""

    def __init__(self, backlog: Backlog, described: set[object]) -> None:
        self.backlog = backlog
        self.updates: list[Update] = []
        self.error: Exception | None = None
        self.lost_share: float | None = None  # the highest that an estimated loss caused
        self.has_released = False
        self._steps, backlog.steps, backlog.has_turn = backlog.steps, deque(), True
        self._described = described
        self._events = self._steps_done = 0
        self._field: str | None = None

    def run(self) -> None:
        began, cpu_began = time.monotonic(), time.thread_time()
        try:
            while self._steps and time.monotonic() - began < _TURN_SECONDS:
                self._take(self._steps.popleft())
        except Exception as error:
            self.error = error
        self.backlog.cpu_seconds = time.thread_time() - cpu_began
        if self.updates:
            self._describe(is_slow=time.monotonic() - began > SLOW_SECONDS)

    def end(self) -> None:
        backlog = self.backlog
        self._steps.extend(backlog.steps)
        backlog.steps, backlog.has_turn = self._steps, False
        backlog.tracked += self._steps_done
        backlog.events -= self._events

    def _take(self, step: Step) -> None:
        backlog, tracker = self.backlog, self.backlog.tracker
        if isinstance(step, Stamps):
            if len(step) > (piece := backlog.piece):
                self._steps.appendleft(step[piece:])
                self._feed(step[:piece])
                return
            self._feed(step)
        elif isinstance(step, Break):
            tracker.interrupt(lost=step.lost or 0)
            if step.lost is not None:
                self.lost_share = max(self.lost_share or 0.0, tracker.lost_share)
        elif isinstance(step, ReleaseHeld):
            self.updates += tracker.release_held()
            self.has_released = True
        else:
            backlog.tracker = remade(tracker, step)
        self._steps_done += 1

    def _feed(self, stamps: Stamps) -> None:
        backlog, began = self.backlog, time.thread_time()
        self.updates += backlog.tracker.feed(stamps)
        self._events, self._field = self._events + len(stamps), stamps.field
        if len(stamps) >= _MIN_PIECE:
            fitting = len(stamps) * _TURN_SECONDS / max(time.thread_time() - began, 1e-6)
            backlog.piece = int(max(_MIN_PIECE, min(fitting, 4 * backlog.piece, _MAX_PIECE)))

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
