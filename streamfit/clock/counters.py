"""Whole counts from what counters report: running totals, and increases that need not be whole."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.support.arrays import Codes, Flags, Floats, Integers
from streamfit.support.state import Time, require

# After this many totals in a row from before the last one, it is the clock that has gone back.
_MOST_STALE = 10
# A counter is seldom reset, while counts taken for totals fall on nearly every other line.
RECENT_TOTALS, _MOST_RESETS = 32, 5


@dataclass
class Rounding:
    """Rounds increases so that their sum stays within half an event of the true one."""

    remainder: float = 0.0

    def check(self) -> None:
        require(abs(self.remainder) <= 0.5, "a remainder of at most a half")

    def counts(self, increases: Floats, tally: Counter[str]) -> Codes:
        """NaN is an unobserved interval."""
        whole = np.floor(increases)
        for row in np.flatnonzero(increases > whole).tolist():
            owed = self.remainder + increases.item(row)
            whole[row] = rounded = math.floor(owed + 0.5)
            self.remainder = owed - rounded
            tally["fractional_count"] += 1
        counts: Codes = np.where(np.isnan(whole), UNSEEN, np.minimum(whole, UNSEEN - 1)).astype(np.int32)
        return counts


@dataclass
class RunningTotal:
    """Takes a counter's readings in arrival order."""

    time: Time | None = None
    total: float = 0.0
    stale: int = 0  # readings left out since that one
    # The latest time before the clock went back. The increase that passes it may have been counted already.
    turned_at: Time | None = None
    resets: int = 0  # a bit for each recent reading, set if it fell

    def check(self) -> None:
        require(0 <= self.total < math.inf, "a total that is finite and positive")

    def increases(
        self, times: Integers, totals: Floats, breaks: Flags, tally: Counter[str]
    ) -> tuple[Floats, Flags]:
        """Each reading's increase (NaN if unknown), and whether to keep it.

        A missing or stale reading loses no events, since the next one covers its interval.
        """
        increases, kept = np.full(len(times), np.nan), np.ones(len(times), np.bool_)
        for row, (time, total) in enumerate(zip(times.tolist(), totals.tolist(), strict=True)):
            if breaks[row]:
                self.time = self.turned_at = None
            is_stale = self.time is not None and time <= self.time and self.stale < _MOST_STALE
            if math.isnan(total) or is_stale:
                self.stale += is_stale
                kept[row] = breaks[row]
                tally["skipped_total"] += 1
            else:
                increases[row] = self._increase(time, total, tally)
                self.time, self.total, self.stale = time, total, 0
                if self._is_unsteady:
                    kept[row] = breaks[row]
                    tally["unsteady_total"] += 1
        return increases, kept

    @property
    def _is_unsteady(self) -> bool:
        return self.resets.bit_count() > _MOST_RESETS

    def _increase(self, time: int, total: float, tally: Counter[str]) -> float:
        if self.time is None:
            return math.nan
        if time <= self.time:
            self.turned_at = self.time
            return math.nan
        if self.turned_at is not None and time > self.turned_at:
            self.turned_at = None
            return math.nan
        has_fallen, was_unsteady = total < self.total, self._is_unsteady
        self.resets = (self.resets << 1 | has_fallen) % (1 << RECENT_TOTALS)
        if was_unsteady or self._is_unsteady:
            return math.nan
        tally["counter_reset"] += has_fallen
        # A reset is to zero, as in files and in Prometheus.
        return total if has_fallen else total - self.total
