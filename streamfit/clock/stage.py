"""One stream's clock stage: its marks are read, its times put in order, and its gaps cleaned."""

from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.clock.cleaning import Cleaned, Cleaner
from streamfit.clock.counts.intervals import Intervals
from streamfit.clock.counts.totals import RunningTotal
from streamfit.clock.counts.zeros import ZeroRuns
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering.buffer import Released, ReorderBuffer, Schedule
from streamfit.clock.ordering.release import END, FOLLOWING, LOSS_ENDED, LOST_SHARE, OVERDUE, REASON, UNHARMED
from streamfit.clock.outages import Before
from streamfit.clock.rewinding import Rewinder, joined
from streamfit.clock.settings import ClockSettings
from streamfit.clock.ties.spreading import Releases
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.record import Events
from streamfit.events.stamps import Field, Stamps, gaps_between
from streamfit.events.work import or_unknown
from streamfit.support.arrays import Floats, Integers
from streamfit.support.limits import MAX_COUNT
from streamfit.support.state import FromSettings, Time, require


class Release(NamedTuple):
    """Gaps that were released together."""

    end: int  # among the gaps that are passed on together
    is_overdue: bool  # whether time released it, so that the open block should be published
    lost_share: float
    tick: float | None


class CleanGaps(NamedTuple):
    """Cleaned gaps, as the clock stage passes them on."""

    events: Events
    times: Integers  # at which each gap ends
    releases: list[Release]
    # Events that earlier gaps lacked, now that the loss has stopped or the watermark waits for their like.
    loss_ended: int
    unharmed: int = 0  # the latest gaps before these, which lacked none
    work: Floats | None = None  # of the event that ends each gap, if the stream is measured


@dataclass
class ClockStage:
    settings: FromSettings[ClockSettings]
    first_field: Field | None  # what the first event called its mark, if it had one
    marks: MarkReader
    buffer: ReorderBuffer
    cleaner: Cleaner
    intervals: Intervals = field(default_factory=Intervals)  # for lines of counts
    zero_runs: ZeroRuns = field(default_factory=ZeroRuns)
    started: Time | None = None  # the first event's time
    previous: Stamps | None = None  # the last event kept, from which the next gap runs
    rewinder: Rewinder | None = None  # once a stream that is stamped at the ends has released events

    @classmethod
    def new(
        cls, settings: ClockSettings, first_field: Field | None, marking: Marking | None, labels: list[str]
    ) -> Self:
        """Without a `marking` the first event decides it, and without `labels` any state is taken."""
        counted = settings.values in ("counts", "totals") or (
            settings.values is None and first_field == "count"
        )
        shown = "count" if counted else None if first_field == "count" else first_field
        marks = MarkReader.for_field(shown, marking)
        marks.labels, marks.open_ended = labels, not labels
        marks.most_labels = 2 if settings.dead_time else marks.most_labels
        marks.running_total = RunningTotal() if settings.values == "totals" else None
        one_source = marks.marking == "state" or marks.form == "counts"
        buffer = ReorderBuffer(marks.keeps_marks, one_source)
        cleaner = Cleaner.under(settings, marks.marking, settings.max_batch)
        return cls(settings, first_field, marks, buffer, cleaner)

    def __post_init__(self) -> None:
        self.buffer.apply(self.settings, self.marks.marking)

    def check(self) -> None:
        require(self.previous is None or len(self.previous), "an event as the previous one")
        held = Stamps(self.buffer.held_times, self.buffer.held_marks if self.marks.keeps_marks else None)
        rewound = [self.rewinder.held, self.rewinder.recent] if self.rewinder else []
        for stamps in filter(None, [self.previous, held, *self.buffer.waiting, *rewound]):
            require((stamps.marks is not None) == self.marks.keeps_marks, "marks as the stream's")
            stamps.check_marks(len(self.marks.labels))
        restorer = self.cleaner.spreader.restorer
        sizes = len(restorer.held) if self.marks.marking == "size" else 0
        require(restorer.held_sizes.shape == (sizes,), "a size for each held batch")

    @property
    def meaning(self) -> tuple[object, ...]:
        """All that decides what its gaps and marks stand for."""
        return self.marks.form, self.marks.marking, self.marks.running_total is None, self.cleaner.dead_time

    def continue_from(self, other: "ClockStage") -> None:
        """Take over what another stage of the same meaning has seen, under this one's settings."""
        self.started, self.previous, self.rewinder = other.started, other.previous, other.rewinder
        self.marks.labels = list(dict.fromkeys([*other.marks.labels, *self.marks.labels]))
        self.marks.rounding, self.marks.running_total = other.marks.rounding, other.marks.running_total
        self.marks.repeats, self.intervals, self.zero_runs = (
            other.marks.repeats,
            other.intervals,
            other.zero_runs,
        )
        self.buffer = other.buffer
        self.buffer.apply(self.settings, self.marks.marking)
        seen = other.cleaner
        self.cleaner = replace(
            self.cleaner,
            position=seen.position,
            spreader=seen.spreader,
            outages=seen.outages,
            held_work=seen.held_work,
        )

    @property
    def uncleaned(self) -> int:
        """Gaps that are in order, but that the cleaner holds until their tick is over."""
        return len(self.cleaner.spreader.restorer.held)

    @property
    def rewinds(self) -> bool:
        """Whether its times are the ends of requests. Counts and states are left where they are."""
        return self.settings.stamped == "end" and not self.buffer.one_source

    @property
    def holds_ordered(self) -> bool:
        """Whether events that have left the buffer wait for a closing release."""
        return bool(self.uncleaned or (self.rewinder and self.rewinder.held))

    def read(self, stamps: Stamps, tally: Counter[str]) -> Stamps:
        """The events as the buffer takes them: with numbers for marks, and with work only if it is used."""
        if stamps.work is not None and not self.buffer.measured:
            tally["ignored_work"] += int(np.count_nonzero(~np.isnan(stamps.work)))
            stamps = replace(stamps, work=None)
        return self.marks.read(stamps, tally)

    def preview(self, schedule: Schedule, before: Before) -> list[CleanGaps]:
        """The gaps that a flush would pass on now. Nothing here changes."""
        if not (self.buffer.held_events or self.holds_ordered):
            return []
        cleaner, intervals, zero_runs = deepcopy((self.cleaner, self.intervals, self.zero_runs))
        twin = replace(
            self, buffer=self.buffer.copy(), cleaner=cleaner, intervals=intervals, zero_runs=zero_runs
        )
        twin.rewinder = self.rewinder and replace(self.rewinder)
        parts, tally = list[CleanGaps](), Counter[str]()

        def take(released: Released) -> None:
            released = twin._rewound(released, tally, is_preview=True)
            for gaps in twin._cleaned(released, lambda: [*before(), *(part.events for part in parts)], tally):
                parts.append(gaps)

        for released in twin.buffer.flush(schedule, tally):
            take(released)
        if twin.holds_ordered:
            take(twin.buffer.closing_release())
        return parts

    def cleaned(self, released: Released, before: Before, tally: Counter[str]) -> Iterator[CleanGaps]:
        """The gaps of these releases, in as few parts as may be. `before` must grow by each part given."""
        return self._cleaned(self._rewound(released, tally), before, tally)

    def _rewound(self, released: Released, tally: Counter[str], is_preview: bool = False) -> Released:
        """A release of ends, which come singly, as one of arrivals."""
        if not (self.rewinds or self.rewinder):
            return released
        rewinder, release = self.rewinder or Rewinder(), released.releases[-1:].copy()
        parts = [rewinder.take(released.stamps, tally) if self.rewinds else rewinder.flush()]
        if not self.rewinds:  # the setting has changed, and the clock may seem to step
            parts.append(released.stamps.broken_at([0]) if len(released.stamps) else released.stamps)
        elif release[0, FOLLOWING] == np.inf:
            if is_preview:
                rewinder.stand_in()
            parts.append(rewinder.flush())
        stamps, self.rewinder = joined(parts, released.stamps), rewinder if self.rewinds else None
        release[0, END] = len(stamps)
        if len(stamps) and rewinder.held:
            release[0, FOLLOWING] = rewinder.held.times[0] - stamps.times[-1]
        return Released(stamps, release if len(stamps) or self.previous else release[:0])

    def _cleaned(self, released: Released, before: Before, tally: Counter[str]) -> Iterator[CleanGaps]:
        rows, first = released.releases.tolist(), 0
        while rows:
            is_single = self.marks.form == "counts" or self.cleaner.takes_releases_singly
            most = 1 if self.previous is None or is_single else len(rows)
            lacking, since_zeros = self.zero_runs.report()
            count = next((row for row in range(1, most) if rows[row][LOSS_ENDED]), most)
            taken, rows, last = rows[:count], rows[count:], int(rows[count - 1][END])
            releases = Releases(
                [int(row[END]) - first for row in taken], [row[FOLLOWING] / 1e9 for row in taken]
            )
            (events, _, ticks, work), times = self._to_gaps(released.stamps[first:last], releases, tally)
            described = list(zip(releases.ends, taken, ticks or [self.cleaner.tick] * count, strict=True))
            first, done, start = last, 0, 0
            for part, until in self.cleaner.cut_outages(events, releases.ends, before, tally):
                own = [
                    Release(end - start, row[REASON] == OVERDUE, row[LOST_SHARE], tick)
                    for end, row, tick in described[done:until]
                ]
                lost, unharmed = int(taken[done][LOSS_ENDED]), int(taken[done][UNHARMED])
                unharmed = max(unharmed - own[0].end, 0)
                if lacking:
                    lost, unharmed = lost + lacking, since_zeros
                ends = slice(start + 1, start + 1 + len(part.gaps))
                yield CleanGaps(part, times[ends], own, lost, unharmed, None if work is None else work[ends])
                done, start = until, start + len(part.gaps)

    def _to_gaps(self, ordered: Stamps, releases: Releases, tally: Counter[str]) -> tuple[Cleaned, Integers]:
        """The cleaned gaps that ordered events add, and the time of each of their events."""
        if self.previous is None:
            self.started = int(ordered.times[0]) if self.started is None else self.started
        else:
            ordered = Stamps.concatenate([self.previous, ordered])
        if ordered.breaks is not None:
            tally["break"] += int(ordered.breaks[1:].sum())
        marks = ordered.marks
        work = or_unknown(ordered.work, len(ordered)) if self.buffer.measured else None
        if marks is not None and self.marks.form == "counts":
            tally["bad_count"] += int(((marks[1:] > MAX_COUNT) & (marks[1:] != UNSEEN)).sum())
            marks = np.where(marks > MAX_COUNT, np.int32(UNSEEN), marks)
        raw = Events(gaps_between(ordered), marks, tuple(self.marks.labels), self.marks.form)
        if self.marks.form == "counts":
            raw, rows = self.intervals.joined(raw, self.settings.max_gap == "auto", tally)
            ordered = ordered[rows]
            if work is not None and marks is not None:
                work = self.intervals.joined_work(work, marks, rows)
            if self.settings.max_gap == "auto":
                self.zero_runs.take(raw)
        events, kept, *_ = cleaned = self.cleaner.clean(raw, releases, tally, work)
        times = ordered.times if kept is None else ordered.times[kept]
        self.previous = Stamps(times[-1:].copy(), None if events.marks is None else events.marks[-1:].copy())
        if events.dead_time and ordered.marks is not None and kept is not None:
            # The dwell that is still going on cannot be judged against the dead time until it ends.
            changes = np.flatnonzero(ordered.marks[1:] != ordered.marks[:-1]) + 1
            if ordered.marks[-1] != ordered.marks[kept[-1]]:
                self.previous = Stamps.concatenate(
                    [self.previous, Stamps(ordered.times, ordered.marks)[changes[-1:]]]
                )
        return cleaned, times
