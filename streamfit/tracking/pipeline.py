"""All that a tracker knows of its stream: the clock stage, and the components that its gaps go to."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np

from streamfit.clock.ordering.buffer import Due
from streamfit.clock.stage import CleanGaps, ClockStage, Release
from streamfit.events.marks import UNSEEN
from streamfit.events.operations import between, check_parts, detached, joined
from streamfit.events.record import Events
from streamfit.events.stamps import Field, Stamps
from streamfit.events.work import MEASURED, NO_WORK, check_work, or_unknown
from streamfit.support.arrays import Floats, Integers
from streamfit.support.state import FromSettings, require
from streamfit.tracking.capacity.adviser import Adviser
from streamfit.tracking.changes.rate_shifts import BOUNDS, new_bounds, shifts_in
from streamfit.tracking.clock_figures import ClockFigures
from streamfit.tracking.component import Batch, Component, States, Timer
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.forecasts.forecaster import Forecaster
from streamfit.tracking.incidents.detector import IncidentDetector
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.learning.shapes import ShapeSchedule
from streamfit.tracking.scaling.planner import Planner
from streamfit.tracking.settings import TrackerSettings, given_kind, given_labels
from streamfit.tracking.update import Components, Update

# In the order in which they take a batch, and add to an update.
COMPONENTS: list[type[Component]] = [
    LiveModel,
    ClockFigures,
    Calendar,
    IncidentDetector,
    Forecaster,
    Adviser,
    Planner,
]

# These outlast a loss of events. Each forgets a bad spell by itself, and has learned much that still holds.
_LASTING = {LiveModel.name, Calendar.name, IncidentDetector.name, Planner.name}

# A change in any of these asks for another model.
_MODEL_SETTINGS = (
    "phases", "init", "estimator", "memory", "gain", "gain_decay", "min_rate", "max_rate", "average",
)  # fmt: skip


@dataclass
class Pipeline:
    clock: ClockStage
    components: FromSettings[Components]  # as at the last update; the snapshot stores each by its name
    # The gaps since then, and the time at which each ends.
    pending: tuple[Events, ...] = ()
    pending_times: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    pending_work: Floats = field(default_factory=lambda: NO_WORK)  # empty unless the stream is measured
    rate_bounds: Annotated[Any, BOUNDS] = field(default_factory=new_bounds)
    announced: bool = False  # whether an update has come from the present bootstrap

    @classmethod
    def opened_by(cls, stamps: Stamps, settings: TrackerSettings) -> Self:
        """For a stream that starts with these events; only the first decides anything."""
        marked = stamps.marks is not None and stamps.labels[stamps.marks[0]] != ""
        return cls.new(stamps.field if marked else None, settings)

    @classmethod
    def new(cls, first_field: Field | None, settings: TrackerSettings) -> Self:
        kind = given_kind(settings)
        clock = ClockStage.new(settings, first_field, kind.marking if kind else None, given_labels(settings))
        return cls(clock, _new_components(settings, clock))

    def check(self) -> None:
        check_parts(self.pending)
        require(self.pending_times.shape == (_gaps_in(self.pending),), "a time for each pending gap")
        check_work(self.pending_work, len(self.pending_times))

    @property
    def model(self) -> LiveModel:
        return self.components[LiveModel.name]  # type: ignore[return-value]

    def take(
        self, gaps: CleanGaps, tally: Counter[str], timer: Timer, stream: str, absorbed: int
    ) -> list[Update]:
        """The updates that these gaps complete, after one that had absorbed so many."""
        if gaps.loss_ended:
            self._forget_if_thinned(gaps.loss_ended, gaps.unharmed)
        batch = self._batch_of(gaps, tally, timer)
        states = batch.states
        for name, component in self.components.items():
            states[name] = component.through(batch)
            if not batch.versions:
                break
        last, done = len(batch.versions) - 1, batch.edges[-1]
        self.pending = (detached(between(batch.events, done)),) if done < len(batch.times) else ()
        self.pending_times = batch.times[done:].copy()
        self.pending_work = NO_WORK if batch.work is None else batch.work[done:].copy()
        if last < 0:
            return []
        self.components = _components_at(states, last)
        started, updates = (self.clock.started or 0) / 1e9, []
        for number, (events, reason) in enumerate(batch.versions):
            if reason and events > absorbed:
                made_from = self.components if number == last else partial(_components_at, states, number)
                announced_as, absorbed, self.announced = (
                    reason if self.announced else "bootstrap",
                    events,
                    True,
                )
                time = batch.times.item(batch.edges[number + 1] - 1) / 1e9
                updates.append(Update(stream, started, events, time, announced_as, made_from))
        return updates

    def held_gaps(self) -> tuple[Events, Integers, Floats | None] | None:
        """The cleaned gaps beyond the last update, if any, the nanosecond at which each ends, and its work.

        They are the pending ones and then the clock stage's, as a flush would give them. Nothing changes.
        """
        held = [gaps for gaps in self.clock.preview(self.schedule, self.recent) if len(gaps.times)]
        if not (parts := [*self.pending, *(gaps.events for gaps in held)]):
            return None
        times = np.concatenate([self.pending_times, *(gaps.times for gaps in held)])
        return joined(parts), times, self._work_through(held)

    def components_now(self, *kinds: type[Component]) -> Components:
        """These components as they would be after an update now. The model must not be among them."""
        found = {kind.name: self.components[kind.name] for kind in kinds if kind.name in self.components}
        if (held := self.held_gaps()) is None:
            return found
        batch = Batch(*held, edges=[0, len(held[1])])
        for name, component in found.items():
            batch.states[name] = component.through(batch)
        return _components_at(batch.states, 0)

    def overdue_now(self) -> CleanGaps:
        """No gaps, but a call for an update of those that are pending."""
        release = Release(0, True, self.clock.buffer.lost_share, self.clock.cleaner.tick)
        return CleanGaps(
            between(self.pending[-1], len(self.pending[-1].gaps)), self.pending_times[:0], [release], 0
        )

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
        fresh, old = Pipeline.new(self.clock.first_field, settings), self.model.learner
        if fresh.clock.meaning != self.clock.meaning:
            # The saved window means nothing to the new model. The count goes on, so versions keep rising.
            tally["new_settings"] += 1
            fresh.clock.started = self.clock.started
            fresh.model.learner.events = old.events + sum(map(len, self._open_block()))
            return fresh
        fresh.clock.continue_from(self.clock)
        self.clock, kept = fresh.clock, self.components
        self.components = {name: kept.get(name, new).under(new) for name, new in fresh.components.items()}
        learner = self.model.learner
        same_model = all(getattr(old.settings, name) == getattr(settings, name) for name in _MODEL_SETTINGS)
        same_kind = (learner.kind, learner.chooses_shape) == (old.kind, old.chooses_shape)
        if same_model and same_kind and learner.block == old.block and learner.order_is_allowed:
            return self
        tally["new_settings"] += 1
        scores, self.announced = old.scores._replace(recent=()), False
        learner = replace(
            learner, family=None, estimator=None, scores=scores, trusts_start=False, shape=ShapeSchedule()
        )
        if old.window.parts:
            learner.bootstrap(tally)
        self._go_on_with(learner)
        return self

    def catch_up(self, name: str) -> None:
        """Give the window to a component that the stream was saved without."""
        parts = [*self.model.learner.window.parts, *self.model.open_block]
        if parts and self.clock.previous is not None:
            events = joined(parts)
            times = times_until(self.clock.previous.times.item(0), joined([events, *self.pending]))
            ends = np.cumsum([len(part.gaps) for part in parts]).tolist()
            batch = Batch(events, times, releases=[Release(ends[-1], False, 0.0, self.clock.cleaner.tick)])
            batch.edges += ends
            self.components = self.components | {name: self.components[name].through(batch)(len(ends) - 1)}

    def schedule(self) -> Due:
        learner, clock = self.model.learner, self.clock
        released = _gaps_in(self.model.open_block) + len(self.pending_times) + clock.uncleaned
        if learner.estimator is None:
            lacking = learner.next_block_length(clock.marks.form == "counts") - released
        else:
            lacking = learner.block - (learner.window.total + released) % learner.block
        if learner.estimator is None or clock.previous is None:
            return Due(lacking + (clock.previous is None))
        if clock.rewinds or clock.rewinder:
            return Due(lacking)
        if clock.previous.marks is None:
            return Due(lacking, learner.block)
        # Batches and missed dwells are merged, so there a release's gaps are known only once it is cleaned.
        if clock.marks.marking != "state" or clock.cleaner.dead_time:
            return Due(lacking)
        return Due(lacking, learner.block, clock.previous.marks.item(0))

    def recent(self) -> list[Events]:
        return [*self.model.learner.window.parts, *self._open_block()]

    def _open_block(self) -> tuple[Events, ...]:
        return self.model.open_block + self.pending

    def _work_through(self, later: list[CleanGaps]) -> Floats | None:
        """Of the pending gaps and then of these."""
        if self.clock.settings.service_time != MEASURED:
            return None
        pending = or_unknown(self.pending_work, len(self.pending_times))
        return np.concatenate([pending, *(or_unknown(gaps.work, len(gaps.times)) for gaps in later)])

    def _batch_of(self, gaps: CleanGaps, tally: Counter[str], timer: Timer) -> Batch:
        given, marks, first = self.model.learner.settings, self.clock.marks, len(self.pending_times)
        batch = Batch(
            gaps.events, gaps.times, self._work_through([gaps]), gaps.releases, tally=tally, refit_timer=timer
        )
        if first:
            batch.events, batch.times = (
                joined([*self.pending, gaps.events]),
                np.append(self.pending_times, gaps.times),
            )
            batch.releases = [Release(first + end, *rest) for end, *rest in gaps.releases]  # type: ignore[arg-type]
        # Long dwells are data, and a fixed memory is kept to.
        if (
            given.estimator == "scaled"
            and not given.memory
            and marks.form == "times"
            and marks.marking != "state"
        ):
            batch.rate_shifts = shifts_in(self.rate_bounds, batch.events.gaps, first, given.window)
        return batch

    def _forget_if_thinned(self, late: int, unharmed: int) -> None:
        learner = self.model.learner.copy()
        if learner.forget_if_thinned(late, _gaps_in(self._open_block()), unharmed):
            # The gaps so far lacked many events, so they are no measure of what is usual.
            self.rate_bounds["groups"] = self.rate_bounds["run_groups"] = 0
            if not unharmed:  # otherwise the other components have had whole traffic to correct them
                fresh = _new_components(learner.settings, self.clock)
                self.components = self.components | {name: fresh[name] for name in fresh.keys() - _LASTING}
        self._go_on_with(learner)

    def _go_on_with(self, learner: Learner) -> None:
        self.components = self.components | {LiveModel.name: replace(self.model, learner=learner)}


def times_until(last: int, events: Events) -> Integers:
    """When each gap ended, if the last did at this time and breaks took none."""
    ends = np.nancumsum(events.gaps)
    return np.asarray(last - np.rint((ends[-1:] - ends) * 1e9).astype(np.int64))


def _new_components(settings: TrackerSettings, clock: ClockStage) -> Components:
    return {kind.name: new for kind in COMPONENTS if (new := kind.new(settings, clock.marks)) is not None}


def _components_at(states: dict[str, States[Component]], update: int) -> Components:
    return {name: at(update) for name, at in states.items()}


def _gaps_in(parts: tuple[Events, ...]) -> int:
    return sum([len(part.gaps) for part in parts]) if parts else 0
