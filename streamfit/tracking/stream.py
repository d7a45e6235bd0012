"""All that a tracker knows of its stream, and how one run of ordered events moves it on."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.estimation.structure import check_kind
from streamfit.likelihood.counts import MAX_COUNT
from streamfit.model.document import STATE_KINDS
from streamfit.model.events import UNSEEN, Events
from streamfit.model.stamps import Stamps
from streamfit.tracking.buffer import ReorderBuffer
from streamfit.tracking.cleaning import Cleaner
from streamfit.tracking.learner import Learner
from streamfit.tracking.marks import MarkReader
from streamfit.tracking.ordering import gaps_between
from streamfit.tracking.settings import TrackerSettings

_MODEL_SETTINGS = (
    "kind", "phases", "init", "block_events", "estimator", "memory", "gain", "gain_decay",
    "min_rate", "max_rate", "average", "dead_time",
)  # fmt: skip
_COUNT_BLOCK = 25


@dataclass
class Stream:
    """The stages that events pass in turn: marks, reorder buffer, cleaner, open block, learner."""

    marks: MarkReader
    buffer: ReorderBuffer
    cleaner: Cleaner
    learner: Learner
    started: int | None = None
    previous: Stamps | None = None  # the last event kept, from which the next gap runs
    open_block: list[Events] = field(default_factory=list)
    open_gaps: int = 0

    @classmethod
    def opened_by(cls, stamps: Stamps, settings: TrackerSettings) -> "Stream":
        """The stages for a stream that starts with these events; only the first decides anything."""
        marked = stamps.marks is not None and stamps.labels[stamps.marks[0]] != ""
        return cls._with(MarkReader.for_field(stamps.field if marked else None, _kind(settings)), settings)

    @classmethod
    def _with(cls, marks: MarkReader, settings: TrackerSettings) -> "Stream":
        marks.labels = _named_labels(settings)
        marks.open_ended = not marks.labels
        marks.most_labels = 2 if settings.dead_time else marks.most_labels
        cleaner = Cleaner(marks.kind, max_batch=settings.max_batch, **Cleaner.options(settings))
        buffer = ReorderBuffer(whole_ticks=marks.kind == "bmap" or not isinstance(settings.resolution, str))
        return cls(marks, buffer, cleaner, Learner(settings_for(marks, settings), marks.kind))

    def under(self, settings: TrackerSettings, tally: Counter[str]) -> "Stream":
        """This stream with other settings. If they ask for another model, it bootstraps from its window."""
        settings = settings_for(self.marks, settings)
        old, learner = self.learner.settings, replace(self.learner, settings=settings)
        self.cleaner = replace(self.cleaner, max_batch=settings.max_batch, **Cleaner.options(settings))
        self.learner = learner
        if all(getattr(old, name) == getattr(settings, name) for name in _MODEL_SETTINGS):
            return self
        tally["new_settings"] += 1
        labels, named = self.marks.labels, _named_labels(settings)
        kind = _kind(settings) or (
            "bivariate" if labels else "mmpp" if old.kind or old.init else self.marks.kind
        )
        fresh = Stream._with(MarkReader(kind, "times" if kind in STATE_KINDS else self.marks.form), settings)
        other_marks = (kind in STATE_KINDS) != bool(labels) or (kind == "bmap") != (self.marks.kind == "bmap")
        if other_marks or old.dead_time != settings.dead_time:
            # The saved window means nothing to the new model. The count goes on, so versions keep rising.
            fresh.started, fresh.learner.events = (
                self.started,
                learner.events + sum(map(len, self.open_block)),
            )
            return fresh
        self.marks = replace(
            fresh.marks, labels=[*labels, *(label for label in named if label not in labels)]
        )
        self.cleaner.kind = kind
        self.learner = replace(learner, kind=kind, family=None, estimator=None, recent=())
        if learner.window.parts:
            self.learner.bootstrap(tally)
        return self

    def lacking(self) -> int:
        """How many more events would close the open block."""
        return self.learner.wanted(self.marks.form == "counts") - self.open_gaps + (self.previous is None)

    def to_gaps(self, run: Stamps, tally: Counter[str]) -> tuple[Events, np.ndarray]:
        """The cleaned gaps that an ordered run adds, and the time at which each ends."""
        if self.previous is None:
            self.started = int(run.times[0])
        else:
            run = Stamps.concatenate([self.previous, run])
        if run.breaks is not None:
            tally["break"] += int(run.breaks[1:].sum())
        marks = run.marks
        if marks is not None and self.marks.form == "counts":
            tally["bad_count"] += int(((marks[1:] > MAX_COUNT) & (marks[1:] != UNSEEN)).sum())
            marks = np.where(marks > MAX_COUNT, np.int32(UNSEEN), marks)
        raw = Events(gaps_between(run), marks, tuple(self.marks.labels), self.marks.form)
        events, kept = self.cleaner.clean(raw, [*self.learner.window.parts, *self.open_block], tally)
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


def settings_for(marks: MarkReader, settings: TrackerSettings) -> TrackerSettings:
    """An interval stands for many events, so the default block is shorter for counts."""
    if marks.form == "counts" and settings.block_events == TrackerSettings.block_events:
        return replace(settings, block_events=_COUNT_BLOCK)
    return settings


def _kind(settings: TrackerSettings) -> str | None:
    return check_kind(settings.kind, settings.init) or ("bivariate" if _named_labels(settings) else None)


def _named_labels(settings: TrackerSettings) -> list[str]:
    if settings.init is not None:
        return list(settings.init.labels)
    return list(settings.phases) if isinstance(settings.phases, dict) else []
