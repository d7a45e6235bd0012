"""One stream's clock stage: its marks are read, its times put in order, and its gaps cleaned."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.clock.buffer import ReorderBuffer, period_of
from streamfit.clock.cleaning import Cleaner
from streamfit.clock.in_order import scan_in_order
from streamfit.clock.marks import MarkReader
from streamfit.clock.ordering import AHEAD_EVENTS, gaps_between
from streamfit.clock.outages import SUSPECT_MEANS
from streamfit.clock.settings import ClockSettings
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.record import Events
from streamfit.events.stamps import Field, Stamps
from streamfit.support.arrays import Floats, Integers
from streamfit.support.limits import MAX_COUNT


class CleanRuns(NamedTuple):
    taken: int  # of the events offered
    gaps: Floats
    runs: Integers  # a row for each: its end in `gaps`, its last time, and whether it closes a block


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
        counted = settings.values == "counts" or (settings.values is None and first_field == "count")
        shown = "count" if counted else None if first_field == "count" else first_field
        marks = MarkReader.for_field(shown, marking)
        marks.labels, marks.open_ended = labels, not labels
        marks.most_labels = 2 if settings.dead_time else marks.most_labels
        buffer = ReorderBuffer(
            whole_ticks=marks.marking == "size" or not isinstance(settings.resolution, str)
        )
        cleaner = Cleaner.under(settings, marks.marking, settings.max_batch)
        return cls(settings, first_field, marks, buffer, cleaner)

    @property
    def meaning(self) -> tuple[object, ...]:
        """All that decides what its gaps and marks stand for."""
        return self.marks.form, self.marks.marking, self.cleaner.dead_time

    def continue_from(self, other: "ClockStage") -> None:
        """Take over what another stage of the same meaning has seen, under this one's settings."""
        self.started, self.previous = other.started, other.previous
        self.marks.labels = list(dict.fromkeys([*other.marks.labels, *self.marks.labels]))
        self.buffer = replace(other.buffer, whole_ticks=self.buffer.whole_ticks)
        seen = other.cleaner
        self.cleaner = replace(
            self.cleaner, position=seen.position, spreader=seen.spreader, outages=seen.outages
        )

    def take_clean_runs(self, stamps: Stamps, lacking: int, block: int) -> CleanRuns | None:
        """Pass on at once the first runs of these events that would come through unchanged.

        The open block lacks `lacking` gaps, and each later one has `block`.
        """
        buffer, cleaner, held = self.buffer, self.cleaner, len(self.buffer.pending.times)
        unmarked = stamps.marks is None and stamps.breaks is None and buffer.pending.breaks is None
        if not unmarked or buffer.anchor is None or len(buffer.earlier) < AHEAD_EVENTS or held >= lacking:
            return None
        if buffer.depth or buffer.least_pending or buffer.ties_expected or buffer.whole_ticks:
            return None
        if cleaner.spreader.moves_all(cleaner.resolution, cleaner.position):
            return None
        known = len(buffer.earlier)
        times = np.concatenate((buffer.earlier, buffer.pending.times, stamps.times))
        longest = cleaner.max_gap if isinstance(cleaner.max_gap, float) else np.inf
        suspect_means, outages = SUSPECT_MEANS if cleaner.max_gap == "auto" else np.inf, cleaner.outages
        gaps, runs, outages.mean_gap = scan_in_order(
            times, known, held, lacking, block, buffer.anchor, period_of(self.settings), buffer.notable,
            longest, suspect_means, outages.mean_gap,
        )  # fmt: skip
        if not len(gaps):
            return None
        buffer.skip_past(times[: known + len(gaps)])
        self.previous = Stamps(buffer.earlier[-1:])
        cleaner.position += len(gaps)
        return CleanRuns(len(gaps) - held, gaps, runs)

    def to_gaps(
        self, run: Stamps, before: Sequence[Events], tally: Counter[str], final: bool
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
        following = np.inf if final else self.buffer.gap_after(int(run.times[-1]))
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
