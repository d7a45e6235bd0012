"""From ordered times to gaps that a likelihood can take: repeats, batches, ties and outages."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.clock.dead_time import effective, impose
from streamfit.clock.outages import Before, OutageFinder
from streamfit.clock.settings import ClockSettings
from streamfit.clock.ties.spreading import Releases, Spreader
from streamfit.events.marks import UNSEEN, Marking
from streamfit.events.operations import between
from streamfit.events.record import Events
from streamfit.events.work import NO_WORK, check_work, mean_work, or_unknown
from streamfit.support.arrays import Floats, Integers
from streamfit.support.state import FromSettings


class Cleaned(NamedTuple):
    events: Events
    kept: Integers | None  # the rows of the events given, if not all; the next part starts at the last
    ticks: list[float | None] | None  # after each release, unless nothing was spread
    work: Floats | None  # of each event, if it was given


@dataclass
class Cleaner:
    """Cleans one record, whole or in parts. Each part starts with the last event kept before it."""

    marking: FromSettings[Marking]
    resolution: FromSettings[float | str]
    max_gap: FromSettings[float | str]
    seed: FromSettings[int]
    max_batch: FromSettings[int]
    dead_time: FromSettings[float]
    # A dwell in `shut_state` longer than this ends a burst.
    critical_time: FromSettings[float]
    shut_state: FromSettings[str]
    in_sweeps: FromSettings[bool]
    position: int = 0  # the gaps cleaned so far
    spreader: Spreader = field(default_factory=Spreader)
    outages: OutageFinder = field(default_factory=OutageFinder)
    longest_outage: float = 0.0
    held_work: Floats = field(default_factory=lambda: NO_WORK)  # of the events held until their tick is over

    def check(self) -> None:
        check_work(self.held_work, len(self.spreader.restorer.held))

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

    @property
    def takes_releases_singly(self) -> bool:
        """While a clock's ties may be broken, a release can hold gaps back for the next."""
        return self.marking != "state" and self.spreader.restorer.needs_every_release(self.resolution)

    def clean(
        self, events: Events, releases: Releases, tally: Counter[str], work: Floats | None = None
    ) -> Cleaned:
        """All but `cut_outages`. Only the last release may have events to merge.

        On a clock with broken ties, a crowded tick is held until it is over, so a part may give more events
        than it brought.
        """
        kept = rows = None
        last_row, restorer = len(events.gaps), self.spreader.restorer
        if work is not None and len(restorer.held):
            work = np.concatenate([work[:1], or_unknown(self.held_work, len(restorer.held)), work[1:]])
        if events.form == "times" and self.marking != "state" and not events.dead_time:
            was_broken = restorer.clock is not None
            events, rows, following = restorer.restore(events, self.resolution, releases.following[-1], tally)
            releases.following[-1] = following
            if was_broken and restorer.clock is None:
                self.spreader.forget_clock()
        self.held_work = NO_WORK
        if work is not None:
            work, self.held_work = work[: len(events.gaps) + 1], work[len(events.gaps) + 1 :].copy()
        if events.form == "times":
            sizes = events.marks if self.marking == "size" else None
            events, kept = self._merge(events, tally)
            if work is not None and kept is not None:
                work = mean_work(work, np.ones(len(work)) if sizes is None else sizes.astype(float), kept)[0]
        if rows is not None:
            kept = np.append((rows if kept is None else rows[kept])[:-1], last_row)
        if self.dead_time and events.labels and events.marks is not None:
            gaps, resolved, missed = impose(events.gaps, events.marks, self.dead_time, self.in_sweeps)
            tally["missed_dwell"] += missed
            events = replace(events, gaps=gaps, marks=events.marks[resolved], dead_time=self.dead_time)
            kept = resolved if kept is None else kept[resolved]
            work = None if work is None else work[resolved]
        gaps, ticks, releases.ends[-1] = events.gaps, None, len(events.gaps)
        if not len(gaps):
            return Cleaned(events, kept, None, work)
        if events.form == "times" and not events.dead_time:
            gaps, ties, ticks = self.spreader.spread(
                gaps, releases, self.resolution, self.seed, self.position
            )
            tally["tie"] += ties
        if self.critical_time and self.shut_state in events.labels and events.marks is not None:
            is_shut = events.marks[:-1] == events.labels.index(self.shut_state)
            ends_burst = is_shut & (gaps > self.critical_time)
            tally.update(dict.fromkeys(("burst_end", "break"), int(ends_burst.sum())))
            gaps = np.where(ends_burst, np.nan, gaps)
        if not isinstance(self.max_gap, str):
            gaps = self._without_longer(gaps, self.max_gap, tally)
        if self.critical_time and len(events.labels) > 1 and self.shut_state not in events.labels:
            tally["no_shut_state"] += len(gaps)
        self.position += len(gaps)
        return Cleaned(events if gaps is events.gaps else replace(events, gaps=gaps), kept, ticks, work)

    def cut_outages(
        self, events: Events, ends: list[int], before: Before, tally: Counter[str]
    ) -> Iterator[tuple[Events, int]]:
        """What `clean` just gave, in parts with a break for each outage, and the releases done by each.

        A release that may hold an outage starts a part, since `before` needs the earlier ones to judge it.
        """
        if self.max_gap != "auto" or events.form != "times" or self.marking == "state" or not ends[-1]:
            yield events, len(ends)
            return
        gaps, release, first = events.gaps, 0, 0
        while release < len(ends):
            judged = gaps[first : ends[release]]
            limit = self.outages.limit(judged, before, self.position - len(gaps) + first)
            release = self.outages.first_suspect(gaps, ends, release + 1)
            part = events if release == len(ends) and not first else between(events, first, ends[release - 1])
            if limit is not None:
                judged = self._without_longer(judged, limit, tally)
                part = replace(part, gaps=np.concatenate([judged, part.gaps[len(judged) :]]))
            yield part, release
            first = ends[release - 1]

    def _without_longer(self, gaps: Floats, limit: float, tally: Counter[str]) -> Floats:
        if not (silent := gaps > limit).any():
            return gaps
        tally.update(dict.fromkeys(("outage", "break"), int(silent.sum())))
        self.longest_outage = max(self.longest_outage, float(gaps[silent].max()))
        return np.where(silent, np.nan, gaps)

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
