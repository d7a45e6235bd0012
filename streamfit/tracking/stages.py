"""All that a tracker knows of its stream, and how one run of ordered events moves it on."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.clock.buffer import ReorderBuffer
from streamfit.clock.cleaning import Cleaner
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering import gaps_between
from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.events.stamps import Field, Stamps
from streamfit.model.kinds import STATE_KINDS
from streamfit.support.limits import MAX_COUNT
from streamfit.tracking.learner import Learner
from streamfit.tracking.settings import BLOCK_COUNTS, BLOCK_GAPS, TrackerSettings

_MODEL_SETTINGS = (
    "phases", "init", "estimator", "memory", "gain", "gain_decay", "min_rate", "max_rate", "average",
)  # fmt: skip


@dataclass
class Stages:
    """What events pass in turn: marks, reorder buffer, cleaner, open block, learner."""

    first_field: Field | None  # what the first event called its mark, if it had one
    marks: MarkReader
    buffer: ReorderBuffer
    cleaner: Cleaner
    learner: Learner
    started: int | None = None
    previous: Stamps | None = None  # the last event kept, from which the next gap runs
    open_block: list[Events] = field(default_factory=list)
    open_gaps: int = 0
    announced: bool = False  # whether an update has come from the present bootstrap

    @classmethod
    def opened_by(cls, stamps: Stamps, settings: TrackerSettings) -> "Stages":
        """The stages for a stream that starts with these events; only the first decides anything."""
        marked = stamps.marks is not None and stamps.labels[stamps.marks[0]] != ""
        return cls._new(stamps.field if marked else None, settings)

    @classmethod
    def _new(cls, first_field: Field | None, settings: TrackerSettings) -> "Stages":
        counted = settings.values == "counts" or (settings.values is None and first_field == "count")
        shown = "count" if counted else None if first_field == "count" else first_field
        marks = MarkReader.for_field(shown, _kind(settings))
        marks.labels = _named_labels(settings)
        marks.open_ended = not marks.labels
        marks.most_labels = 2 if settings.dead_time else marks.most_labels
        cleaner = Cleaner(marks.kind, max_batch=settings.max_batch, **Cleaner.options(settings))
        buffer = ReorderBuffer(whole_ticks=marks.kind == "bmap" or not isinstance(settings.resolution, str))
        block = settings.block_events or (BLOCK_COUNTS if marks.form == "counts" else BLOCK_GAPS)
        return cls(first_field, marks, buffer, cleaner, Learner(settings, marks.kind, block))

    def as_counts(self, settings: TrackerSettings) -> "Stages":
        """For a stream whose one event so far had no mark, and only started the clock of its counts."""
        fresh, first = Stages._new("count", settings), self.buffer.pending
        if self.first_field is not None or self.marks.form == fresh.marks.form:
            return self
        fresh.buffer.pending = Stamps(first.times, np.full(len(first), UNSEEN, np.int32))
        return fresh

    def under(self, settings: TrackerSettings, tally: Counter[str]) -> "Stages":
        """These stages with other settings. If those ask for another model, it bootstraps from the window."""
        fresh, old = Stages._new(self.first_field, settings), self.learner
        kind, block = fresh.marks.kind, fresh.learner.block
        self.cleaner = replace(
            self.cleaner, kind=kind, max_batch=settings.max_batch, **Cleaner.options(settings)
        )
        self.learner = replace(old, settings=settings, kind=kind, block=block)
        reads_alike = _reading(self.marks, old.settings) == _reading(fresh.marks, settings)
        same_model = all(getattr(old.settings, name) == getattr(settings, name) for name in _MODEL_SETTINGS)
        if reads_alike and same_model and (kind, block) == (old.kind, old.block):
            return self
        tally["new_settings"] += 1
        if not reads_alike:
            # The saved window means nothing to the new model. The count goes on, so versions keep rising.
            fresh.started = self.started
            fresh.learner.events = old.events + sum(map(len, self.open_block))
            return fresh
        self.marks = replace(
            fresh.marks, labels=list(dict.fromkeys([*self.marks.labels, *fresh.marks.labels]))
        )
        self.learner = replace(
            self.learner, family=None, estimator=None, scores=old.scores._replace(recent=())
        )
        self.announced = False
        if old.window.parts:
            self.learner.bootstrap(tally)
        return self

    def lacking(self) -> int:
        """How many more events would close the open block."""
        return self.learner.wanted(self.marks.form == "counts") - self.open_gaps + (self.previous is None)

    def to_gaps(self, run: Stamps, tally: Counter[str], final: bool) -> tuple[Events, np.ndarray]:
        """The cleaned gaps that an ordered run adds, and the time at which each ends."""
        if self.previous is None:
            self.started = int(run.times[0]) if self.started is None else self.started
        else:
            run = Stamps.concatenate([self.previous, run])
        if run.breaks is not None:
            tally["break"] += int(run.breaks[1:].sum())
        marks = run.marks
        if marks is not None and self.marks.form == "counts":
            tally["bad_count"] += int(((marks[1:] > MAX_COUNT) & (marks[1:] != UNSEEN)).sum())
            marks = np.where(marks > MAX_COUNT, np.int32(UNSEEN), marks)
        raw = Events(gaps_between(run), marks, tuple(self.marks.labels), self.marks.form)
        following = np.inf if final else self.buffer.gap_after(int(run.times[-1]))
        before = [*self.learner.window.parts, *self.open_block]
        events, kept = self.cleaner.clean(raw, before, tally, following)
        times = run.times if kept is None else run.times[kept]
        self.previous = Stamps(times[-1:].copy(), None if events.marks is None else events.marks[-1:].copy())
        if events.dead_time and run.marks is not None and kept is not None:
            # The dwell that is still going on cannot be judged against the dead time until it ends.
            changes = np.flatnonzero(run.marks[1:] != run.marks[:-1]) + 1
            if run.marks[-1] != run.marks[kept[-1]]:
                self.previous = Stamps.concatenate(
                    [self.previous, Stamps(run.times, run.marks)[changes[-1:]]]
                )
        return events, times[1:]


def _reading(marks: MarkReader, settings: TrackerSettings) -> tuple[object, ...]:
    """All that decides what a window's gaps and marks mean."""
    return marks.form, marks.kind in STATE_KINDS, marks.kind == "bmap", Cleaner.options(settings)["dead_time"]


def _kind(settings: TrackerSettings) -> str | None:
    return (settings.init.kind if settings.init else settings.kind) or (
        "bivariate" if _named_labels(settings) else None
    )


def _named_labels(settings: TrackerSettings) -> list[str]:
    if settings.init is not None:
        return list(settings.init.labels)
    return list(settings.phases) if isinstance(settings.phases, dict) else []
