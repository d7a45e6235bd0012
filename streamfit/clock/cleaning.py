"""From ordered times to gaps that a likelihood can take: repeats, batches, ties and outages."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamfit.clock.dead_time import effective, impose
from streamfit.clock.outages import OutageFinder
from streamfit.clock.ties import Spreader
from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.model.kinds import STATE_KINDS
from streamfit.support.arrays import Integers
from streamfit.tracking.settings import TrackerSettings


@dataclass
class Cleaner:
    """Cleans one record, whole or piece by piece. Each piece starts with the last event kept before it."""

    kind: str
    resolution: float | str
    max_gap: float | str
    seed: int = 0
    max_batch: int = UNSEEN - 1
    dead_time: float = 0.0
    # A dwell in `shut_state` longer than this ends a burst.
    critical_time: float = 0.0
    shut_state: str = "0"
    position: int = 0
    spreader: Spreader = field(default_factory=Spreader)
    outages: OutageFinder = field(default_factory=OutageFinder)
    longest_outage: float = 0.0

    @staticmethod
    def options(settings: TrackerSettings) -> dict[str, Any]:
        names = ("resolution", "max_gap", "seed", "critical_time", "shut_state")
        dead_time = effective(float(settings.dead_time or 0), settings.resolution)
        return {name: getattr(settings, name) for name in names} | {"dead_time": dead_time}

    @property
    def tick(self) -> float | None:
        return self.spreader.tick(self.resolution)

    def clean(
        self, events: Events, before: Sequence[Events], tally: Counter[str], following: float
    ) -> tuple[Events, Integers | None]:
        """The cleaned events, and which were kept if not all.

        `before` is the record so far, or its end. `following` is the next gap: 0 if it is not known, and
        infinite if there is none.
        """
        kept = None
        if events.form == "times":
            events, kept = self._merge(events, tally)
        if self.dead_time and events.labels and events.marks is not None:
            gaps, resolved, missed = impose(events.gaps, events.marks, self.dead_time)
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
        if self.max_gap == "auto" and events.form == "times" and self.kind not in STATE_KINDS:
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
        if self.kind in STATE_KINDS:
            gaps = np.where(marks[:-1] == UNSEEN, np.nan, gaps)
            merged = (marks[1:] == marks[:-1]) & ~np.isnan(gaps)
        else:
            merged = (gaps == 0) & isinstance(self.resolution, str)
        kept = None
        if merged.any():
            tally["repeated_state" if self.kind in STATE_KINDS else "batched"] += int(merged.sum())
            kept = np.flatnonzero(np.append(True, ~merged))
            gaps = np.add.reduceat(gaps[: kept[-1]], kept[:-1]) if len(kept) > 1 else gaps[:0]
            marks = marks[kept] if self.kind in STATE_KINDS else np.add.reduceat(marks, kept, dtype=np.int64)
        if self.kind not in STATE_KINDS:
            tally["oversize_batch"] += int((marks[1:] > self.max_batch).sum())
            marks = np.minimum(marks, self.max_batch).astype(np.int32)
        return replace(events, gaps=gaps, marks=marks), kept
