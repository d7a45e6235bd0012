"""Events in, updates out, as a pure function of the settings and the events' order.

The daemon and `replay` drive this class directly. `Tracker` is the part of it that is public.
"""

from collections import Counter
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Self, cast

import numpy as np

from streamfit.clock.notices import INTERVENTIONS, REJECTIONS, notices
from streamfit.clock.ordering.buffer import Released
from streamfit.clock.stage import CleanGaps
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.events.operations import stamps_of
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Floats
from streamfit.tracking.bursts import stream_vectors
from streamfit.tracking.component import Timer
from streamfit.tracking.current_state import state_after
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.forecasts.forecast import Forecast, forecast_of
from streamfit.tracking.forecasts.forecaster import Forecaster
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.scaling.planner import Planner
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot.journal import Input, Journal
from streamfit.tracking.snapshot.layout import Progress, Saved, read_snapshot, write_snapshot
from streamfit.tracking.update import Update, components_of, remade

_INTERVENTIONS = {"break", *INTERVENTIONS}


class TrackerCore:
    def __init__(self, settings: TrackerSettings, stream: str = "default") -> None:
        self.settings, self._progress = settings, Progress(stream)
        self.arrivals = 0  # the traffic that the events received stand for; not kept in a snapshot
        self.latest: Update | None = None
        self.refit_timer: Timer = nullcontext
        self.journal: Journal | None = None  # set by whoever stores this tracker
        self._pipeline: Pipeline | None = None
        self._planner: Planner | None = None  # after all events so far, if it has been asked for since
        self._noticed: Counter[str] = Counter()

    def feed(self, stamps: Stamps) -> list[Update]:
        """Take events, and return the updates that they complete."""
        if not len(stamps):
            return []
        if self._progress.dwell_is_open:
            return self._close_dwell() + self.feed(stamps)
        self._record(stamps)
        self._progress.last_time = stamps.times.item(-1)
        if self._pipeline and self._progress.received == 1 and stamps.field == "count":
            self._pipeline = self._pipeline.as_counts(self.settings)
        self._progress.received += len(stamps)
        pipeline = self._pipeline = self._pipeline or Pipeline.opened_by(stamps, self.settings)
        stamps, updates = pipeline.clock.read(stamps, self._tally), list[Update]()
        self.arrivals += pipeline.clock.marks.arrivals_in(stamps)
        if len(stamps):
            self._learn(pipeline, pipeline.clock.buffer.push(stamps, pipeline.schedule, self._tally), updates)
        return updates

    def feed_chunk(self, events: Events, work: Floats | None = None) -> list[Update]:
        """Take gaps, dwells or counts that go on from the last event given, with work for each event."""
        self.journal = None  # it has no entry for chunks
        is_broken = self._pipeline is not None and self._pipeline.clock.buffer.next_arrival_breaks
        updates = self._close_dwell() if is_broken else []
        if self._progress.last_time is None:
            stamps = stamps_of(events)
        elif is_broken or (events.labels and not self._progress.dwell_is_open):
            stamps = stamps_of(replace(events, start_ns=self._progress.last_time + 1)).broken_at([0])
        else:
            # Its first event is the last one's, and news only if it tells the state that was entered.
            stamps = stamps_of(replace(events, start_ns=self._progress.last_time))[
                0 if events.labels else 1 :
            ]
        stamps = stamps if work is None else replace(stamps, work=work[len(work) - len(stamps) :])
        self._progress.received -= self._progress.dwell_is_open
        self._progress.dwell_is_open = False
        if not (events.labels and events.marks is not None and events.marks[-1] == UNSEEN):
            return updates + self.feed(stamps)
        updates += self.feed(stamps[:-1])
        self._progress.last_time, self._progress.dwell_is_open = stamps.times.item(-1), True
        self._progress.received += 1
        return updates

    def interrupt(self, lost: int = 0) -> None:
        """Events are missing before the next one; about `lost` of them, if that is known."""
        self._record(lost)
        if self._pipeline is not None:
            self._pipeline.clock.buffer.interrupt(lost)

    def flush(self) -> list[Update]:
        self._record("flush")
        return self._flush()

    def _flush(self) -> list[Update]:
        updates = self._close_dwell()
        if (pipeline := self._pipeline) is not None:
            self._learn(pipeline, pipeline.clock.buffer.flush(pipeline.schedule, self._tally), updates)
            if pipeline.clock.holds_ordered:
                self._learn(pipeline, [pipeline.clock.buffer.closing_release()], updates)
            if pipeline.pending:
                updates += self._take(pipeline, pipeline.overdue_now())
        return updates

    def release_held(self) -> list[Update]:
        """Stop waiting for what may yet come between the events held, to free their memory."""
        self._record("release")
        if self._pipeline is not None:
            self._pipeline.clock.buffer.stop_waiting()
        return self._flush()

    def rename(self, stream: str) -> None:
        self._progress.stream = stream
        self.journal = None  # the name is in the snapshot
        self.latest = self.latest and remade(self.latest, components_of(self.latest), stream)

    def snapshot(self) -> bytes:
        return write_snapshot(Saved(self.settings, self._progress, self._pipeline, self.latest))

    @classmethod
    def restore(
        cls, data: bytes, settings: TrackerSettings | None = None, inputs: Iterable[Input] = ()
    ) -> Self:
        """`inputs` came after the snapshot. They are tracked as they were then, under its own settings."""
        saved = read_snapshot(data)
        core = cls(saved.settings)
        _, core._progress, core._pipeline, core.latest = saved
        for given in inputs:
            core._replay(given)
        core.arrivals, core._noticed = 0, core._tally.copy()
        if settings is not None:
            core.settings = settings
            core._pipeline = core._pipeline and core._pipeline.under(settings, core._tally)
        return core

    @property
    def stream(self) -> str:
        return self._progress.stream

    @property
    def received(self) -> int:
        return self._progress.received

    @property
    def _tally(self) -> Counter[str]:
        return self._progress.counts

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

    @property
    def lost_share(self) -> float:
        """Of recent events, now: it goes on rising while so many are lost that no update comes."""
        clock = self._pipeline and self._pipeline.clock
        return max(clock.buffer.lost_share, clock.marks.unusable_share) if clock else 0.0

    @property
    def lateness(self) -> float:
        """The seconds for which events are held back."""
        return float(self._pipeline.clock.buffer.state["lateness"]) / 1e9 if self._pipeline else 0.0

    @property
    def held_events(self) -> int:
        return self._pipeline.clock.buffer.held_events if self._pipeline else 0

    @property
    def held_bytes(self) -> int:
        return self._pipeline.clock.buffer.held_bytes if self._pipeline else 0

    def forecast(self, ahead: float | str, step: float | str) -> Forecast:
        return forecast_of(
            self._pipeline.components_now(Calendar, Forecaster) if self._pipeline else {}, ahead, step
        )

    def servers_at(self, time: float) -> int | None:
        if self._planner is None and self._pipeline is not None:
            self._planner = cast(
                Planner | None, self._pipeline.components_now(Calendar, Planner).get(Planner.name)
            )
        return self._planner.servers_at(time) if self._planner else None

    def current_state(self) -> Floats | None:
        if (pipeline := self._pipeline) is None or self.latest is None:
            return None
        held = pipeline.held_gaps()
        return state_after(pipeline.model.provisional[0], held[0] if held else None)

    def longest_recent_gap(self) -> float:
        """In seconds, over the window. Outages count once they have recurred."""
        if self._pipeline is None:
            return 0.0
        outages = sorted(length for _, length in self._pipeline.clock.cleaner.outages.silences)
        gaps = [float(np.fmax.reduce(part.gaps, initial=0.0)) for part in self._pipeline.recent()]
        return max([0.0, *gaps, *outages[:-1]])

    def take_notices(self) -> list[str]:
        """Sentences on what was done to the events: at the first of each kind, then at each tenfold."""
        if (pipeline := self._pipeline) is None:
            return notices(self._tally, self._noticed, None)
        cleaner, has_told_of_bursts = pipeline.clock.cleaner, self._noticed.get("burst_end")
        found = notices(self._tally, self._noticed, cleaner.tick)
        if self._noticed.get("burst_end") and not has_told_of_bursts:
            found.append(
                stream_vectors(self.settings, tuple(pipeline.clock.marks.labels), cleaner.dead_time)[1]
            )
        return list(filter(None, found))

    def _record(self, given: Input) -> None:
        self._planner = None
        if self.journal is not None:
            self.journal.add(given)

    def _replay(self, given: Input) -> None:
        if isinstance(given, Stamps):
            self.feed(given)
        elif isinstance(given, int):
            self.interrupt(given)
        elif given == "flush":
            self.flush()
        else:
            self.release_held()

    def _close_dwell(self) -> list[Update]:
        """End an open dwell with no next state."""
        if not self._progress.dwell_is_open or self._pipeline is None:
            return []
        self.journal = None  # the event below is no input
        buffer, self._progress.dwell_is_open = self._pipeline.clock.buffer, False
        is_broken, buffer.next_arrival_breaks = buffer.next_arrival_breaks, False
        self._progress.received -= 1
        updates = self.feed(
            Stamps(np.array([self._progress.last_time]), np.zeros(1, np.int32), (UNSEEN_LABEL,), "state")
        )
        buffer.next_arrival_breaks |= is_broken
        return updates

    def _learn(self, pipeline: Pipeline, released: Iterable[Released], updates: list[Update]) -> None:
        for each in released:
            for gaps in pipeline.clock.cleaned(each, pipeline.recent, self._tally):
                journal = self.journal if self.journal and self.journal.is_open else None
                began = journal.cpu_seconds() if journal else 0.0
                updates += self._take(pipeline, gaps)
                if journal:
                    journal.count_learning(len(gaps.times), journal.cpu_seconds() - began)

    def _take(self, pipeline: Pipeline, gaps: CleanGaps) -> list[Update]:
        if updates := pipeline.take(gaps, self._tally, self.refit_timer, self.stream, self.events):
            self.latest = updates[-1]
            components_of(self.latest)  # so that it does not keep its whole batch alive
        return updates
