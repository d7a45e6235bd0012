"""From ordered times to gaps that a likelihood can take: repeats, batches, ties and outages."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from streamfit.clock.dead_time import effective, impose
from streamfit.clock.outages import OutageFinder
from streamfit.clock.settings import ClockSettings
from streamfit.clock.ties.spreading import Spreader
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.record import Events
from streamfit.support.arrays import Integers


@dataclass
class Cleaner:
    """Cleans one record, whole or piece by piece. Each piece starts with the last event kept before it."""

    marking: Marking
    resolution: float | str
    max_gap: float | str
    seed: int
    max_batch: int
    dead_time: float
    # A dwell in `shut_state` longer than this ends a burst.
    critical_time: float
    shut_state: str
    in_sweeps: bool
    position: int = 0  # the gaps cleaned so far
    spreader: Spreader = field(default_factory=Spreader)
    outages: OutageFinder = field(default_factory=OutageFinder)
    longest_outage: float = 0.0

    @classmethod
    def under(cls, settings: ClockSettings, marking: Marking, max_batch: int = UNSEEN - 1) -> Self:
        return cls(
            marking,
            settings.resolution,
            settings.max_gap,
            settings.seed,
            max_batch,
            dead_time=effective(float(settings.dead_time or 0), settings.resolution),
            critical_time=float(settings.critical_time),
            shut_state=settings.shut_state,
            in_sweeps=settings.last_dwell == "cut",
        )

    @property
    def tick(self) -> float | None:
        return self.spreader.tick(self.resolution)

    def clean(
        self, events: Events, before: Sequence[Events], tally: Counter[str], following: float
    ) -> tuple[Events, Integers | None]:
        """The cleaned events, and which were kept if not all.

        `before` is the record so far, or its end. `following` is the next gap: 0 if it is not known, and
        infinite if there is none. On a clock with broken ties, a crowded tick is held until it is over, so a
        piece may give more events than it brought. The last row kept is where the next piece starts.
        """
        kept = rows = None
        last_row, restorer = len(events.gaps), self.spreader.restorer
        if events.form == "times" and self.marking != "state" and not events.dead_time:
            was_broken = restorer.clock is not None
            events, rows, following = restorer.restore(events, self.resolution, following, tally)
            if was_broken and restorer.clock is None:
                self.spreader.forget_clock()
        if events.form == "times":
            events, kept = self._merge(events, tally)
        if rows is not None:
            kept = np.append((rows if kept is None else rows[kept])[:-1], last_row)
        if self.dead_time and events.labels and events.marks is not None:
            gaps, resolved, missed = impose(events.gaps, events.marks, self.dead_time, self.in_sweeps)
            tally["missed_dwell"] += missed
            events = replace(events, gaps=gaps, marks=events.marks[resolved], dead_time=self.dead_time)
            kept = resolved if kept is None else kept[resolved]
        if not len(events.gaps):
            return events, kept
        gaps = events.gaps
        if events.form == "times" and not events.dead_time:
            gaps = self.spreader.spread(gaps, self.resolution, self.seed, self.position, following)
            tally["tie"] += 0 if gaps is events.gaps else int(np.count_nonzero(events.gaps == 0))
        if self.critical_time and self.shut_state in events.labels and events.marks is not None:
            is_shut = events.marks[:-1] == events.labels.index(self.shut_state)
            between = is_shut & (gaps > self.critical_time)
            tally.update(dict.fromkeys(("burst_end", "break"), int(between.sum())))
            gaps = np.where(between, np.nan, gaps)
        limit = None if isinstance(self.max_gap, str) else self.max_gap
        if self.max_gap == "auto" and events.form == "times" and self.marking != "state":
            limit = self.outages.limit(gaps, before, self.position)
        if limit is not None and (silent := gaps > limit).any():
            tally.update(dict.fromkeys(("outage", "break"), int(silent.sum())))
            self.longest_outage = max(self.longest_outage, float(gaps[silent].max()))
            gaps = np.where(silent, np.nan, gaps)
        if self.critical_time and len(events.labels) > 1 and self.shut_state not in events.labels:
            tally["no_shut_state"] += len(gaps)
        self.position += len(gaps)
        return events if gaps is events.gaps else replace(events, gaps=gaps), kept

    def _merge(self, events: Events, tally: Counter[str]) -> tuple[Events, Integers | None]:
        """One dwell for a repeated state, and one batch for equal times."""
        marks, gaps = events.marks, events.gaps
        if marks is None:
            return events, None
        if self.marking == "state":
            gaps = np.where(marks[:-1] == UNSEEN, np.nan, gaps)
            merged = (marks[1:] == marks[:-1]) & ~np.isnan(gaps)
        else:
            merged = (gaps == 0) & isinstance(self.resolution, str)
        kept = None
        if merged.any():
            tally["repeated_state" if self.marking == "state" else "batched"] += int(merged.sum())
            kept = np.flatnonzero(np.append(True, ~merged))
            gaps = np.add.reduceat(gaps[: kept[-1]], kept[:-1]) if len(kept) > 1 else gaps[:0]
            marks = marks[kept] if self.marking == "state" else np.add.reduceat(marks, kept, dtype=np.int64)
        if self.marking != "state":
            tally["oversize_batch"] += int((marks[1:] > self.max_batch).sum())
            marks = np.minimum(marks, self.max_batch).astype(np.int32)
        return replace(events, gaps=gaps, marks=marks), kept
