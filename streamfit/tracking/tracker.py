"""The tracker: events in, updates out, as a pure function of its settings and the events' order."""

from collections import Counter
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.model.events import Events
from streamfit.model.simulation import simulate
from streamfit.model.stamps import Stamps
from streamfit.tracking import snapshot
from streamfit.tracking.cruise import Cruise, cruise
from streamfit.tracking.details import describe_learner
from streamfit.tracking.learner import Learner, Timer
from streamfit.tracking.notices import REJECTIONS, notices
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.stream import Stream
from streamfit.tracking.update import Update

# Events offered to the shortcut at a time, and events that go the long way before it is tried again.
_LONGEST_CRUISE, _BETWEEN_CRUISES = 1 << 15, 600


class Tracker:
    """Keeps one stream's model current: EM for the first model, then Li's recursion with refits.

    >>> from streamfit import Model
    >>> truth = Model.mmpp([[-10, 10], [1, -1]], [100, 10])
    >>> times = simulate(truth, 5001, seed=1).gaps.cumsum()
    >>> tracker = Tracker(phases=2)
    >>> tracker.update(times)[0].reason
    'bootstrap'

    Keyword arguments are the fields of `TrackerSettings`.
    """

    def __init__(
        self, settings: TrackerSettings | None = None, *, stream: str = "default", **fields: Any
    ) -> None:
        self.settings = (
            TrackerSettings(**fields)
            if settings is None
            else replace(settings, **fields)
            if fields
            else settings
        )
        self.stream = stream
        self.received = 0
        self.latest: Update | None = None
        self.refit_timer: Timer | None = None
        self._state: Stream | None = None
        self._interrupted = False
        self._tally: Counter[str] = Counter()
        self._noticed: Counter[str] = Counter()
        # What `latest` was made from, for snapshots: the learner, the open block's pieces, and the tick.
        self._source: tuple[Learner, list[Events], float | None] | None = None

    def update(self, times: ArrayLike, marks: ArrayLike | None = None) -> list[Update]:
        """Take events, and return the updates that they complete.

        Times are seconds, or `datetime64` values to keep every nanosecond. A mark is the state entered,
        or the batch size for the kind `bmap`.
        """
        return self.feed(Stamps.from_arrays(times, marks))

    def feed(self, stamps: Stamps) -> list[Update]:
        """`update` for events that a reader has already parsed."""
        if not len(stamps):
            return []
        self.received += len(stamps)
        if self._state is None:
            self._state = Stream.opened_by(stamps, self.settings)
        state = self._state
        stamps = state.marks.read(stamps, self._tally)
        if self._interrupted and len(stamps):
            stamps, self._interrupted = stamps.broken_at([0]), False
        self._interrupted |= state.marks.ends_in_hole
        state.marks.ends_in_hole = False
        updates: list[Update] = []
        position = 0
        while position < len(stamps):
            if found := cruise(state, stamps[position : position + _LONGEST_CRUISE]):
                self._follow(state, found, updates)
                position += found.taken
            some = stamps[position : position + _BETWEEN_CRUISES]
            position += len(some)
            for run, overdue in state.buffer.push(some, state.lacking, self.settings, self._tally):
                self._absorb(state, run, updates)
                if overdue:
                    self._preview(state, updates)
        return updates

    def interrupt(self) -> None:
        """Say that events were lost here. The next event starts a new segment, and no gap spans the loss."""
        self._interrupted = self._state is not None

    def flush(self) -> list[Update]:
        """At the end of a record: learn the events still held back, and return the remaining updates."""
        updates: list[Update] = []
        if (state := self._state) is not None:
            if len(state.buffer.pending) and len(
                run := state.buffer.release(self.settings, self._tally, True)
            ):
                self._absorb(state, run, updates)
            self._preview(state, updates)
        return updates

    def snapshot(self) -> bytes:
        """The tracker's whole state. A restored tracker goes on exactly as this one would."""
        return snapshot.save(self)

    @classmethod
    def restore(cls, data: bytes, settings: TrackerSettings | None = None) -> Self:
        """The tracker of a snapshot. If `settings` ask for another model, it bootstraps from its window."""
        tracker = cls()
        snapshot.load(tracker, data, settings)
        return tracker

    @property
    def events(self) -> int:
        """How many gaps the latest update has absorbed."""
        return 0 if self.latest is None else self.latest.events

    @property
    def rejected(self) -> dict[str, int]:
        """Events left out so far, by reason."""
        return {reason: self._tally[reason] for reason in REJECTIONS if self._tally[reason]}

    @property
    def interventions(self) -> dict[str, int]:
        """Everything else that the clock stage did: ties spread, events reordered, breaks and so on."""
        own = (*REJECTIONS, "change", "refit_adopted", "refit_rejected", "new_settings")
        return {name: count for name, count in self._tally.items() if count and name not in own}

    @property
    def changes(self) -> int:
        return self._tally["change"]

    @property
    def refits(self) -> dict[str, int]:
        return {outcome: self._tally[f"refit_{outcome}"] for outcome in ("adopted", "rejected")}

    def take_notices(self) -> list[str]:
        """Sentences on what was done to the events: at the first of each kind, then at each tenfold."""
        return notices(self._tally, self._noticed, self._state.cleaner.tick if self._state else None)

    def _follow(self, state: Stream, found: Cruise, updates: list[Update]) -> None:
        """What `_absorb` and `_preview` would do with these runs."""
        first, picture = 0, copy(state.learner)
        for end, time, closes in found.runs:
            block = Events(found.gaps[first:end].copy())
            if not closes:
                self._publish(state, picture, [block], time, "step", updates, end - first)
            elif reason := state.learner.absorb(block, self._tally, self.refit_timer):
                first, picture = end, copy(state.learner)
                self._publish(state, picture, [], time, reason, updates)

    def _absorb(self, state: Stream, run: Stamps, updates: list[Update]) -> None:
        events, times = state.to_gaps(run, self._tally)
        position = 0
        while position < len(times):
            room = max(state.lacking(), 1)
            piece = (
                events if room >= len(times) and not position else events._between(position, position + room)
            )
            position += len(piece.gaps)
            state.open_block = [*state.open_block, piece]
            state.open_gaps += len(piece.gaps)
            if len(piece.gaps) == room:
                block, state.open_block, state.open_gaps = (Events._joined(state.open_block), [], 0)
                if reason := state.learner.absorb(block, self._tally, self.refit_timer):
                    self._publish(state, copy(state.learner), [], int(times[position - 1]), reason, updates)

    def _preview(self, state: Stream, updates: list[Update]) -> None:
        """Publish what the open block has taught so far. It stays open, so the time unit changes no model."""
        if not state.open_gaps or state.previous is None:
            return
        state.open_block = pieces = [Events._joined(state.open_block)]
        learner, reason = copy(state.learner), "step"
        if not learner.takes_whole(pieces[0]):
            reason, pieces = (learner.absorb(pieces[0], Counter(), closed=False) or "", [])
        if reason:
            self._publish(
                state, learner, pieces, int(state.previous.times[0]), reason, updates, sum(map(len, pieces))
            )

    def _publish(
        self,
        state: Stream,
        learner: Learner,
        pieces: list[Events],
        time: int,
        reason: str,
        updates: list[Update],
        previewed: int = 0,
    ) -> None:
        events = learner.events + previewed
        if events > self.events:
            self._source = (learner, pieces, state.cleaner.tick)
            details = partial(describe_learner, *self._source)
            reason = reason if self.latest else "bootstrap"
            self.latest = Update(self.stream, (state.started or 0) / 1e9, events, time / 1e9, reason, details)
            updates.append(self.latest)


def warm_up(settings: TrackerSettings) -> None:
    """Compile or load the kernels that these settings need, by tracking a short made-up stream."""
    random, marks = np.random.default_rng(0), None
    if settings.init is not None:
        stamps = simulate(settings.init, 300).to_stamps()
    else:
        if isinstance(settings.phases, dict) or settings.kind in ("bivariate", "mmmp") or settings.dead_time:
            marks = np.resize(list(settings.phases) if isinstance(settings.phases, dict) else ["0", "1"], 300)
        stamps = Stamps.from_arrays(random.exponential(1e-3, 300).cumsum(), marks)
    tracker = Tracker(settings)
    for update in [*tracker.feed(stamps[:200]), *tracker.feed(stamps[200:]), *tracker.flush()][-1:]:
        update.to_document()
