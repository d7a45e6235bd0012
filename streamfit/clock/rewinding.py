"""From the times at which requests ended to those at which they arrived, in order."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.events.work import or_unknown
from streamfit.support.arrays import Floats, Integers
from streamfit.support.state import Time

# Arrivals are held for as long as all but this share of so many recent requests took.
_RECENT, _LONGER_SHARE = 1000, 0.001
# It takes this many different times to show the tick of a clock.
_TICKS_SEEN = 8


@dataclass
class Rewinder:
    """Takes ends in order. It holds each arrival until hardly any request that began earlier is still open.

    Its arrays are replaced and never changed, so a shallow copy is independent.
    """

    held: Stamps | None = None  # at their arrivals, in order
    recent: Stamps | None = None  # at their ends
    passed: Time | None = None  # the last arrival passed on in this segment
    next_breaks: bool = False

    def take(self, ends: Stamps, tally: Counter[str], longest: float | None = None) -> Stamps:
        """The arrivals that are now due. `longest` is the most work to come, if that is known."""
        parts = []
        starts = [] if ends.breaks is None else np.flatnonzero(ends.breaks).tolist()
        for number, (first, last) in enumerate(pairwise([0, *starts, len(ends)])):
            if number:
                parts.append(self.flush())
                self.recent, self.passed, self.next_breaks = None, None, True
            if last > first:
                parts.append(self._take(replace(ends, breaks=None)[first:last], tally, longest))
        return joined(parts, ends)

    def flush(self) -> Stamps:
        return self._pass_on(len(self.held)) if self.held else Stamps(np.empty(0, np.int64))

    def stand_in(self) -> None:
        """For a look at the present: hold the latest requests at their ends, in place of their arrivals.

        The latest arrivals lack all those still being served, so they would show traffic that dies away.
        """
        if self.held and self.recent and self.passed is not None:
            self.held = self.recent[self.recent.times > self.passed]

    def _take(self, ends: Stamps, tally: Counter[str], longest: float | None) -> Stamps:
        ends = replace(ends, work=(work := or_unknown(ends.work, len(ends))))
        tally["unknown_work"] += int(np.isnan(work).sum())
        recent = Stamps.concatenate([self.recent, ends]) if self.recent else ends
        tick = _tick_of(recent.times)
        times = ends.times - _nanoseconds(work, tick)
        if self.recent and self.passed is not None:
            # These arrived before others that have been passed on. They go back as far as they still can.
            is_long = (times < self.passed) & (ends.times >= self.passed)
            tally["long_work"] += int(is_long.sum())
            times = np.where(is_long, ends.times - max(int(self.recent.times[-1]) - self.passed, 0), times)
        held = Stamps.concatenate([*filter(None, [self.held]), replace(ends, times=times)])
        self.held = held[np.argsort(held.times, kind="stable")]
        if longest is None:
            works = np.nan_to_num(or_unknown(recent.work, len(recent))[-_RECENT:])
            longest = float(np.quantile(works, 1 - _LONGER_SHARE, method="higher"))
        # Of two times, since one may be wild.
        due_before = recent.times[-2:].min() - _nanoseconds(np.array([longest]), tick)[0]
        due = self._pass_on(int(np.searchsorted(self.held.times, due_before)))
        is_kept = np.arange(len(recent)) >= len(recent) - _RECENT
        self.recent = recent[is_kept | (recent.times > (due_before if self.passed is None else self.passed))]
        return due

    def _pass_on(self, count: int) -> Stamps:
        assert self.held is not None
        due, self.held = self.held[:count], self.held[count:]
        if count:
            due = due.broken_at([0]) if self.next_breaks else due
            self.passed, self.next_breaks = int(due.times[-1]), False
        return due


def joined(parts: list[Stamps], like: Stamps) -> Stamps:
    """Without the empty parts, which may lack the marks that the others have."""
    return Stamps.concatenate([part for part in parts if len(part)] or [like[:0]])


def _tick_of(times: Integers) -> int:
    """The clock's tick in nanoseconds if times tie, and otherwise 1."""
    steps = np.diff(times)
    return int(np.gcd.reduce(steps)) if _TICKS_SEEN <= np.count_nonzero(steps) < len(steps) else 1


def _nanoseconds(work: Floats, tick: int) -> Integers:
    """In whole ticks. Ties must stay ties, to be spread over their tick, or each tick would be a burst."""
    return np.asarray(np.rint(np.nan_to_num(work) * 1e9 / tick).astype(np.int64) * tick)
