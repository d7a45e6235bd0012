"""One stream's clock stage: its marks are read, its times put in order, and its gaps cleaned."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.clock.cleaning import Cleaned, Cleaner
from streamfit.clock.counters import RunningTotal
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering.buffer import Released, ReorderBuffer
from streamfit.clock.ordering.release import END, FOLLOWING, LOSS_ENDED, LOST_SHARE, OVERDUE, REASON
from streamfit.clock.outages import Before
from streamfit.clock.settings import ClockSettings
from streamfit.clock.ties.spreading import Runs
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.record import Events
from streamfit.events.stamps import Field, Stamps, gaps_between
from streamfit.support.arrays import Integers
from streamfit.support.limits import MAX_COUNT


class Run(NamedTuple):
    """Gaps that were released together."""

    end: int  # among its piece's gaps
    is_overdue: bool  # whether time released it, so that the open block should be published
    lost_share: float
    tick: float | None


class Piece(NamedTuple):
    """Cleaned gaps, as the clock stage passes them on."""

    events: Events
    times: Integers  # at which each gap ends
    runs: list[Run]
    # Late events that earlier pieces lacked, now that the watermark waits long enough for their like.
    loss_ended: int


@dataclass
class ClockStage:
    settings: ClockSettings
    first_field: Field | None  # what the first event called its mark, if it had one
    marks: MarkReader
    buffer: ReorderBuffer
    cleaner: Cleaner
    started: int | None = None  # the first event's time
    previous: Stamps | None = None  # the last event kept, from which the next gap runs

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
        buffer.apply(settings, marks.marking)
        cleaner = Cleaner.under(settings, marks.marking, settings.max_batch)
        return cls(settings, first_field, marks, buffer, cleaner)

    @property
    def meaning(self) -> tuple[object, ...]:
        """All that decides what its gaps and marks stand for."""
        return self.marks.form, self.marks.marking, self.marks.running_total is None, self.cleaner.dead_time

    def continue_from(self, other: "ClockStage") -> None:
        """Take over what another stage of the same meaning has seen, under this one's settings."""
        self.started, self.previous = other.started, other.previous
        self.marks.labels = list(dict.fromkeys([*other.marks.labels, *self.marks.labels]))
        self.marks.rounding, self.marks.running_total = other.marks.rounding, other.marks.running_total
        self.buffer = other.buffer
        self.buffer.apply(self.settings, self.marks.marking)
        seen = other.cleaner
        self.cleaner = replace(
            self.cleaner, position=seen.position, spreader=seen.spreader, outages=seen.outages
        )

    @property
    def uncleaned(self) -> int:
        """Gaps that are in order, but that the cleaner holds until their tick is over."""
        return len(self.cleaner.spreader.restorer.held)

    def pieces(self, released: Released, before: Before, tally: Counter[str]) -> Iterator[Piece]:
        """The gaps of these runs, in as few pieces as may be. `before` must include each once it is given."""
        rows, first = released.runs.tolist(), 0
        while rows:
            most = 1 if self.previous is None or self.cleaner.takes_runs_singly else len(rows)
            count = next((row for row in range(1, most) if rows[row][LOSS_ENDED]), most)
            taken, rows, last = rows[:count], rows[count:], int(rows[count - 1][END])
            runs = Runs([int(row[END]) - first for row in taken], [row[FOLLOWING] / 1e9 for row in taken])
            (events, _, ticks), times = self._to_gaps(released.stamps[first:last], runs, tally)
            described = list(zip(runs.ends, taken, ticks or [self.cleaner.tick] * count, strict=True))
            first, done, start = last, 0, 0
            for part, until in self.cleaner.cut_outages(events, runs.ends, before, tally):
                own = [
                    Run(end - start, row[REASON] == OVERDUE, row[LOST_SHARE], tick)
                    for end, row, tick in described[done:until]
                ]
                yield Piece(part, times[start:][: len(part.gaps)], own, int(taken[done][LOSS_ENDED]))
                done, start = until, start + len(part.gaps)

    def _to_gaps(self, run: Stamps, runs: Runs, tally: Counter[str]) -> tuple[Cleaned, Integers]:
        """The cleaned gaps that ordered events add, and the time at which each ends."""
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
        events, kept, _ = cleaned = self.cleaner.clean(raw, runs, tally)
        times = run.times if kept is None else run.times[kept]
        self.previous = Stamps(times[-1:].copy(), None if events.marks is None else events.marks[-1:].copy())
        if events.dead_time and run.marks is not None and kept is not None:
            # The dwell that is still going on cannot be judged against the dead time until it ends.
            changes = np.flatnonzero(run.marks[1:] != run.marks[:-1]) + 1
            if run.marks[-1] != run.marks[kept[-1]]:
                self.previous = Stamps.concatenate(
                    [self.previous, Stamps(run.times, run.marks)[changes[-1:]]]
                )
        return cleaned, times[1:]
