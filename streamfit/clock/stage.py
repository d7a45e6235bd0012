"""One stream's clock stage: its marks are read, its times put in order, and its gaps cleaned."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.clock.cleaning import Cleaner
from streamfit.clock.counters import RunningTotal
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering.buffer import Released, ReorderBuffer
from streamfit.clock.ordering.release import END, FOLLOWING, LOSS_ENDED, LOST_SHARE, OVERDUE, REASON
from streamfit.clock.outages import SUSPECT_MEANS
from streamfit.clock.settings import ClockSettings
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.record import Events, unmarked
from streamfit.events.stamps import Field, Stamps, gaps_between
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel
from streamfit.support.limits import MAX_COUNT

_NO_GAPS = np.empty(0)


class Piece(NamedTuple):
    """Cleaned gaps, as the clock stage passes them on."""

    events: Events
    times: Integers  # at which each gap ends
    is_overdue: bool  # whether time released it, so that the open block should be published
    lost_share: float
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

    def pieces(
        self, released: Released, before: Callable[[], Sequence[Events]], tally: Counter[str]
    ) -> Iterator[Piece]:
        """The gaps of each run. `before` gives those of the pieces so far, or the last of them."""
        stamps, runs, first, row = released.stamps, released.runs.tolist(), 0, 0
        while row < len(runs):
            clean = self._unchanged_gaps(stamps, first, released.runs[row:])
            start = first
            while len(clean) and row < len(runs) and runs[row][END] <= start + len(clean):
                run, row = runs[row], row + 1
                # Runs that need no cleaning and differ in nothing are passed on as one.
                is_last = row == len(runs) or runs[row][END] > start + len(clean)
                if is_last or run[REASON] == OVERDUE or runs[row][LOST_SHARE:] != [run[LOST_SHARE], 0]:
                    end = int(run[END])
                    gaps, times = clean[first - start : end - start], stamps.times[first:end]
                    self.previous = Stamps(times[-1:].copy())
                    self.cleaner.position += len(gaps)
                    yield Piece(unmarked(gaps), times, run[REASON] == OVERDUE, run[LOST_SHARE], 0)
                    first = end
            if row < len(runs):
                run, row = runs[row], row + 1
                events, times = self._to_gaps(
                    stamps[first : int(run[END])], before(), tally, run[FOLLOWING] / 1e9
                )
                yield Piece(events, times, run[REASON] == OVERDUE, run[LOST_SHARE], int(run[LOSS_ENDED]))
                first = int(run[END])

    def _unchanged_gaps(self, stamps: Stamps, first: int, runs: Floats) -> Floats:
        """The gaps of the first of these runs, as far as the cleaner would leave them alone."""
        cleaner, outages = self.cleaner, self.cleaner.outages
        if stamps.marks is not None or stamps.breaks is not None or self.previous is None:
            return _NO_GAPS
        if cleaner.spreader.moves_all(cleaner.resolution, cleaner.position):
            return _NO_GAPS
        longest = cleaner.max_gap if isinstance(cleaner.max_gap, float) else np.inf
        suspect_means = SUSPECT_MEANS if cleaner.max_gap == "auto" else np.inf
        gaps, outages.mean_gap = _ordinary_gaps(
            self.previous.times.item(0), stamps.times, first, runs, longest, suspect_means, outages.mean_gap
        )
        return gaps

    def _to_gaps(
        self, run: Stamps, before: Sequence[Events], tally: Counter[str], following: float
    ) -> tuple[Events, Integers]:
        """The cleaned gaps that an ordered run adds to those `before`, and the time at which each ends."""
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


@kernel
def _ordinary_gaps(
    previous: int,
    times: Integers,
    first: int,
    runs: Floats,
    longest_allowed: float,
    suspect_means: float,
    mean_gap: float,
) -> tuple[Floats, float]:
    """Stops before a run with a tie, a possible outage (see `OutageFinder.limit`) or news of a loss."""
    gaps, start = np.empty(len(times) - first), first
    for run in runs:
        end, rising, longest = int(run[END]), True, 0.0
        for row in range(start, end):
            rising &= times[row] > previous
            gaps[row - first] = np.uint64(times[row] - previous) / 1e9
            previous, longest = times[row], max(longest, gaps[row - first])
        if not rising or run[LOSS_ENDED] or longest > longest_allowed or longest > suspect_means * mean_gap:
            break
        start, mean_gap = end, min(mean_gap, longest) if suspect_means < np.inf else mean_gap
    return gaps[: start - first], mean_gap
