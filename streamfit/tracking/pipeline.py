"""All that a tracker knows of its stream: the clock stage, the block being filled, and the learner."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from streamfit.clock.ordering.buffer import Due
from streamfit.clock.stage import ClockStage
from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, extent_of
from streamfit.events.stamps import Field, Stamps
from streamfit.model.kinds import default_kind
from streamfit.outlook.outlook import Outlook
from streamfit.tracking.changes.rate_shifts import new_bounds
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.settings import (
    BLOCK_COUNTS,
    BLOCK_GAPS,
    TrackerSettings,
    given_kind,
    given_labels,
    question_of,
)

# A change in any of these asks for another model.
_MODEL_SETTINGS = (
    "phases", "init", "estimator", "memory", "gain", "gain_decay", "min_rate", "max_rate", "average",
)  # fmt: skip


@dataclass
class Pipeline:
    clock: ClockStage
    learner: Learner
    outlook: Outlook | None  # None for a stream of states
    outlook_gaps: int = 0  # of the open block, those that the outlook has had
    open_block: list[Events] = field(default_factory=list)
    open_gaps: int = 0
    announced: bool = False  # whether an update has come from the present bootstrap
    rate_bounds: Any = field(default_factory=new_bounds)  # see `rate_shifts`

    @classmethod
    def opened_by(cls, stamps: Stamps, settings: TrackerSettings) -> Self:
        """For a stream that starts with these events; only the first decides anything."""
        marked = stamps.marks is not None and stamps.labels[stamps.marks[0]] != ""
        return cls.new(stamps.field if marked else None, settings)

    @classmethod
    def new(cls, first_field: Field | None, settings: TrackerSettings) -> Self:
        kind = given_kind(settings)
        clock = ClockStage.new(settings, first_field, kind.marking if kind else None, given_labels(settings))
        block = settings.block_events or (BLOCK_COUNTS if clock.marks.form == "counts" else BLOCK_GAPS)
        outlook = None if clock.marks.marking == "state" else new_outlook(settings)
        return cls(clock, Learner(settings, kind or default_kind(clock.marks.marking), block), outlook)

    def as_counts(self, settings: TrackerSettings) -> "Pipeline":
        """For a stream whose one event so far had no mark, and only started the clock of its counts."""
        fresh = Pipeline.new("count", settings)
        if self.clock.first_field is not None or self.clock.marks.form == fresh.clock.marks.form:
            return self
        for first in self.clock.buffer.waiting:
            fresh.clock.buffer.wait_with(Stamps(first.times, np.full(len(first), UNSEEN, np.int32)))
        return fresh

    def under(self, settings: TrackerSettings, tally: Counter[str]) -> "Pipeline":
        """This stream with other settings. If those ask for another model, it bootstraps from the window."""
        fresh, old = Pipeline.new(self.clock.first_field, settings), self.learner
        if fresh.clock.meaning != self.clock.meaning:
            # The saved window means nothing to the new model. The count goes on, so versions keep rising.
            tally["new_settings"] += 1
            fresh.clock.started = self.clock.started
            fresh.learner.events = old.events + sum(map(len, self.open_block))
            return fresh
        fresh.clock.continue_from(self.clock)
        learner = replace(old, settings=settings, kind=fresh.learner.kind, block=fresh.learner.block)
        self.clock, self.learner = fresh.clock, learner
        self.outlook = self.outlook and fresh.outlook and self.outlook.under(fresh.outlook)
        same_model = all(getattr(old.settings, name) == getattr(settings, name) for name in _MODEL_SETTINGS)
        if same_model and (learner.kind, learner.block) == (old.kind, old.block) and learner.order_is_allowed:
            return self
        tally["new_settings"] += 1
        scores = old.scores._replace(recent=())
        self.learner = replace(learner, family=None, estimator=None, scores=scores, trusts_start=False)
        self.announced = False
        if old.window.parts:
            self.learner.bootstrap(tally)
        return self

    def schedule(self) -> Due:
        learner, clock = self.learner, self.clock
        released = self.open_gaps + clock.uncleaned
        if learner.estimator is None:
            lacking = learner.next_block_length(clock.marks.form == "counts") - released
        else:
            lacking = learner.block - (learner.window.total + released) % learner.block
        if learner.estimator is None or clock.previous is None:
            return Due(lacking + (clock.previous is None))
        if clock.previous.marks is None:
            return Due(lacking, learner.block)
        # Batches and missed dwells are merged, so there a run's gaps are known only once it is cleaned.
        if clock.marks.marking != "state" or clock.cleaner.dead_time:
            return Due(lacking)
        return Due(lacking, learner.block, clock.previous.marks.item(0))

    def forget_traffic(self) -> None:
        """The gaps so far lacked many events, so they are no measure of what is usual."""
        self.rate_bounds["groups"] = self.rate_bounds["run_groups"] = 0
        self.outlook, self.outlook_gaps = self.outlook and new_outlook(self.learner.settings), self.open_gaps

    def recall_traffic(self) -> None:
        """Start the outlook from the window, for a stream that was saved without one."""
        if self.outlook is not None and self.clock.previous is not None:
            parts = self.recent()
            time = self.clock.previous.times.item(0) / 1e9 - sum(extent_of(part).elapsed for part in parts)
            for part in parts:
                time += extent_of(part).elapsed
                self.outlook = self.outlook.through(part, [0, len(part.gaps)], np.array([time])).at(1)
            self.outlook_gaps = self.open_gaps

    def recent(self) -> list[Events]:
        return [*self.learner.window.parts, *self.open_block]

    @property
    def follows_shifts(self) -> bool:
        """Long dwells are data, and a fixed memory is kept to."""
        given, marks = self.learner.settings, self.clock.marks
        is_free = given.estimator == "scaled" and given.memory is None
        return is_free and marks.form == "times" and marks.marking != "state"


def new_outlook(settings: TrackerSettings) -> Outlook:
    return Outlook.new(float(settings.horizon), question_of(settings), settings.seed)
