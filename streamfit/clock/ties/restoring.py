"""Turning ties that a recorder broke back into exact ones, part by part."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.clock.ties.recognition import BrokenClock, examine, examine_given
from streamfit.events.record import Events
from streamfit.support.arrays import Floats, Integers
from streamfit.support.state import require

# A stream's clock is examined for this many gaps: at 1% of ties, enough to be all but sure of seeing one.
_EXAMINED = 1000
# Each part is examined with this many gaps before it, since a part may be very short.
_CONTEXT = 100
# A tick with this many events is held until it is over; spread in two parts, it would look like a burst.
_WORTH_HOLDING = 6
# The most gaps held, for a tick to end or for the clock to be recognised.
_MOST_HELD = 1 << 18
# The clock has changed if more than this many gaps of a part, and this share, fall between tie and tick.
_STRAYS, _STRAY_SHARE = 5, 0.25


@dataclass
class TieRestorer:
    clock: BrokenClock | None = None
    examined: int = 0
    recent: Floats = field(default_factory=lambda: np.empty(0))  # the last gaps examined
    held: Floats = field(default_factory=lambda: np.empty(0))
    held_sizes: Integers = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    added: float = 0.0  # the increments in the last tick passed on, which belong to the gap after it

    def check(self) -> None:
        require(
            not self.clock or 0 < self.clock.longest_tie < self.clock.tick < np.inf, "ticks longer than ties"
        )
        require(self.recent.ndim == self.held.ndim == 1, "gaps in a row")
        require(0 <= self.added < np.inf, "increments that are finite and positive")

    def clock_under(self, resolution: float | str) -> BrokenClock | None:
        """The clock, unless the setting says that its increments are real."""
        if isinstance(resolution, str):
            return None if resolution == "off" else self.clock
        return self.clock if self.clock and self.clock.longest_tie < resolution else None

    def needs_every_release(self, resolution: float | str) -> bool:
        return bool(len(self.held)) or (
            resolution != "off" and (self.clock is not None or self.examined < _EXAMINED)
        )

    def restore(
        self, events: Events, resolution: float | str, following: float, tally: Counter[str]
    ) -> tuple[Events, Integers | None, float]:
        """The events that are ready, the row of `events` that stands for each, and the gap after them.

        Events that were held from earlier parts take row 0. The rows are None if nothing was changed.
        """
        if not self.needs_every_release(resolution):
            return events, None, following
        earlier, marks = len(self.held), events.marks
        gaps = np.concatenate([self.held, events.gaps])
        too_soon = resolution != "off" and self._examine(gaps, resolution)
        clock = self.clock_under(resolution)
        ready = len(gaps)
        if following < np.inf and len(gaps) < _MOST_HELD:
            if too_soon:
                ready = 0
            elif clock and following <= clock.longest_tie:
                ready = _before_open_tick(gaps, clock, 1 if marks is not None else _WORTH_HOLDING)
        if self.clock is None:
            self.examined += ready
            self.recent = np.append(self.recent, gaps[:ready][-_CONTEXT:])[-_CONTEXT:]
        if self.clock or self.examined >= _EXAMINED:
            self.recent = np.empty(0)
        if not clock and not earlier and ready == len(gaps):
            return events, None, following

        gaps, self.held = gaps[:ready], gaps[ready:].copy()
        if marks is not None:
            marks = np.concatenate([marks[:1], self.held_sizes, marks[1:]]).astype(np.int32)
            marks, self.held_sizes = marks[: ready + 1], marks[ready + 1 :].astype(np.int64)
        following = float(self.held[0]) if len(self.held) else following
        if clock:
            tally["broken_tie"] += int(np.count_nonzero((gaps > 0) & (gaps <= clock.longest_tie)))
            gaps, self.added = _tied(gaps, clock, self.added)
            following = 0.0 if following <= clock.longest_tie else following + self.added
        rows = np.maximum(np.arange(ready + 1, dtype=np.int64) - earlier, 0)
        return replace(events, gaps=gaps, marks=marks), rows, following

    def _examine(self, gaps: Floats, resolution: float | str) -> bool:
        """Find the clock, or forget one that no longer fits. Returns whether to wait for more."""
        if self.clock:
            apart = gaps[gaps > self.clock.longest_tie]
            # A full tick leaves only a short gap to the next, so its increments count towards that gap.
            steps = _tied(gaps, self.clock, self.added)[0]
            strays = np.count_nonzero((steps > 0) & (steps < self.clock.tick / 2))
            if strays <= max(_STRAYS, _STRAY_SHARE * len(apart)):
                return False
            self.clock, self.examined, self.added = None, 0, 0.0
        if self.examined >= _EXAMINED:
            return False
        seen = np.concatenate([self.recent, gaps])
        self.clock, too_soon = (
            examine(seen) if isinstance(resolution, str) else examine_given(seen, resolution)
        )
        return too_soon


def _tied(gaps: Floats, clock: BrokenClock, added_before: float) -> tuple[Floats, float]:
    """The gaps with every event moved back to the first of its tick, and how far the last one moved."""
    is_tie = gaps <= clock.longest_tie
    apart = np.flatnonzero(~is_tie)
    added = np.bincount(np.cumsum(~is_tie), np.where(is_tie, gaps, 0.0), len(apart) + 1).astype(float)
    added[0] += added_before
    tied = np.zeros(len(gaps))
    tied[apart] = gaps[apart] + added[:-1]
    return tied, float(added[-1])


def _before_open_tick(gaps: Floats, clock: BrokenClock, worth_holding: int) -> int:
    """How many gaps to pass on: all, unless the last tick or the one before it is crowded."""
    firsts = np.concatenate([[0], np.flatnonzero(~(gaps <= clock.longest_tie)), [len(gaps)]])
    return int(firsts[-2]) if np.diff(firsts[-3:]).max() >= worth_holding else len(gaps)
