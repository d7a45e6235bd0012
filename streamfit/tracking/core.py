"""Events in, updates out, as a pure function of the settings and the events' order.

The daemon and `replay` drive this class directly. `Tracker` is the part of it that is public.
"""

from collections import Counter
from contextlib import nullcontext
from typing import Self

import numpy as np

from streamfit.clock.notices import INTERVENTIONS, REJECTIONS, notices
from streamfit.events.operations import between, joined
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.tracking.learner import Learner, Timer
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot.layout import Saved, read_snapshot, write_snapshot
from streamfit.tracking.update import Update
from streamfit.tracking.update_body import UpdateSource

# Events scanned for clean runs at a time, and events that take the whole clock stage before the next scan.
_LONGEST_SCAN, _BETWEEN_SCANS = 1 << 15, 600
_INTERVENTIONS = {"break", *INTERVENTIONS}


class TrackerCore:
    def __init__(self, settings: TrackerSettings, stream: str = "default") -> None:
        self.settings, self.stream = settings, stream
        self.received = 0
        self.latest: Update | None = None
        self.refit_timer: Timer = nullcontext
        self._pipeline: Pipeline | None = None
        self._interrupted = False
        self._tally: Counter[str] = Counter()
        self._noticed: Counter[str] = Counter()
        self._source: UpdateSource | None = None  # of `latest`

    def feed(self, stamps: Stamps) -> list[Update]:
        """Take events, and return the updates that they complete."""
        if not len(stamps):
            return []
        if self._pipeline and self.received == 1 and stamps.field == "count":
            self._pipeline = self._pipeline.as_counts(self.settings)
        self.received += len(stamps)
        pipeline = self._pipeline = self._pipeline or Pipeline.opened_by(stamps, self.settings)
        stamps, last_was_rejected = pipeline.clock.marks.read(stamps, self._tally)
        if self._interrupted and len(stamps):
            stamps, self._interrupted = stamps.broken_at([0]), False
        self._interrupted |= last_was_rejected
        updates: list[Update] = []
        position, count = 0, len(stamps)
        while position < count:
            has_model = pipeline.learner.estimator is not None
            if has_model and self.settings.init is None:
                position += self._learn_clean_runs(
                    pipeline, stamps[position : position + _LONGEST_SCAN], updates
                )
            stretch = _BETWEEN_SCANS if has_model else max(pipeline.lacking(), 1)
            some, position = stamps[position : position + stretch], position + stretch
            for run, overdue in pipeline.clock.buffer.push(
                some, pipeline.lacking, self.settings, self._tally
            ):
                self._learn_run(pipeline, run, updates)
                if overdue:
                    self._preview(pipeline, updates)
        return updates

    def interrupt(self) -> None:
        self._interrupted = self._pipeline is not None

    def flush(self) -> list[Update]:
        updates: list[Update] = []
        if (pipeline := self._pipeline) is None:
            return updates
        if len(pipeline.clock.buffer.pending):
            run = pipeline.clock.buffer.release(self.settings, self._tally, final=True)
            if len(run):
                self._learn_run(pipeline, run, updates, final=True)
        self._preview(pipeline, updates)
        return updates

    def rename(self, stream: str) -> None:
        self.stream, latest = stream, self.latest
        if latest and self._source:
            self.latest = Update(
                stream, latest.started, latest.events, latest.time, latest.reason, self._source.describe
            )

    def snapshot(self) -> bytes:
        latest = (self.latest, self._source) if self.latest and self._source else None
        return write_snapshot(
            Saved(
                self.stream,
                self.settings,
                self.received,
                self._interrupted,
                self._tally,
                self._pipeline,
                latest,
            )
        )

    @classmethod
    def restore(cls, data: bytes, settings: TrackerSettings | None = None) -> Self:
        saved = read_snapshot(data)
        core = cls(settings or saved.settings, saved.stream)
        core.received, core._interrupted, core._pipeline = saved.received, saved.interrupted, saved.pipeline
        core._tally, core._noticed = saved.tally, saved.tally.copy()
        core.latest, core._source = saved.latest or (None, None)
        if saved.pipeline and core.settings != saved.settings:
            core._pipeline = saved.pipeline.under(core.settings, core._tally)
        return core

    @property
    def events(self) -> int:
        return 0 if self.latest is None else self.latest.events

    @property
    def rejected(self) -> dict[str, int]:
        return {reason: count for reason, count in self._tally.items() if count and reason in REJECTIONS}

    @property
    def interventions(self) -> dict[str, int]:
        return {name: count for name, count in self._tally.items() if count and name in _INTERVENTIONS}

    @property
    def changes(self) -> int:
        return self._tally.get("change", 0)

    @property
    def refits(self) -> dict[str, int]:
        return {outcome: self._tally.get(f"refit_{outcome}", 0) for outcome in ("adopted", "rejected")}

    def take_notices(self) -> list[str]:
        """Sentences on what was done to the events: at the first of each kind, then at each tenfold."""
        return notices(
            self._tally, self._noticed, self._pipeline.clock.cleaner.tick if self._pipeline else None
        )

    def _learn_clean_runs(self, pipeline: Pipeline, stamps: Stamps, updates: list[Update]) -> int:
        """As `_learn_run` and `_preview`, for events that need no cleaning. Returns how many it took."""
        found = pipeline.clock.take_clean_runs(stamps, pipeline.lacking(), pipeline.learner.block)
        if found is None:
            return 0
        gaps = np.concatenate([*(piece.gaps for piece in pipeline.open_block), found.gaps])
        first, learner = 0, pipeline.learner.copy()
        for end, time, closes in found.runs.tolist():
            block = Events(gaps[first : pipeline.open_gaps + end].copy())
            if not closes:
                self._publish(pipeline, learner, [block], learner.events + len(block), time, "step", updates)
            elif reason := pipeline.learner.absorb(block, self._tally, self.refit_timer):
                first, learner = pipeline.open_gaps + end, pipeline.learner.copy()
                self._publish(pipeline, learner, [], learner.events, time, reason, updates)
        pipeline.open_gaps = len(gaps) - first
        pipeline.open_block = [Events(gaps[first:].copy())] if pipeline.open_gaps else []
        return found.taken

    def _learn_run(self, pipeline: Pipeline, run: Stamps, updates: list[Update], final: bool = False) -> None:
        before = [*pipeline.learner.window.parts, *pipeline.open_block]
        events, times = pipeline.clock.to_gaps(run, before, self._tally, final)
        position = 0
        while position < len(times):
            room = max(pipeline.lacking(), 1)
            is_whole = room >= len(times) and not position
            piece = events if is_whole else between(events, position, position + room)
            position += len(piece.gaps)
            pipeline.open_block = [*pipeline.open_block, piece]
            pipeline.open_gaps += len(piece.gaps)
            if len(piece.gaps) == room:
                block, pipeline.open_block, pipeline.open_gaps = joined(pipeline.open_block), [], 0
                if reason := pipeline.learner.absorb(block, self._tally, self.refit_timer):
                    learner, time = pipeline.learner.copy(), int(times[position - 1])
                    self._publish(pipeline, learner, [], learner.events, time, reason, updates)

    def _preview(self, pipeline: Pipeline, updates: list[Update]) -> None:
        """Publish what the open block has taught so far. It stays open, so the time unit changes no model."""
        if not pipeline.open_gaps or pipeline.clock.previous is None:
            return
        block, learner = joined(pipeline.open_block), pipeline.learner.copy()
        pipeline.open_block, time = [block], int(pipeline.clock.previous.times[0])
        if learner.takes_whole(block):
            self._publish(pipeline, learner, [block], learner.events + len(block), time, "step", updates)
        elif reason := learner.absorb(block, Counter(), nullcontext, closed=False):
            self._publish(pipeline, learner, [], learner.events, time, reason, updates)

    def _publish(
        self,
        pipeline: Pipeline,
        learner: Learner,
        unlearned: list[Events],
        events: int,
        time: int,
        reason: str,
        updates: list[Update],
    ) -> None:
        if events > self.events:
            self._source = UpdateSource(learner, unlearned, pipeline.clock.cleaner.tick)
            started, reason = (
                (pipeline.clock.started or 0) / 1e9,
                reason if pipeline.announced else "bootstrap",
            )
            pipeline.announced = True
            self.latest = Update(self.stream, started, events, time / 1e9, reason, self._source.describe)
            updates.append(self.latest)
