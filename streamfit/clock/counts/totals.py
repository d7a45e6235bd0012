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
# An increase is plausible up to this many times the highest recent rate, and this many events more.
_PLAUSIBLE, _FEW_EVENTS = 3.0, 30.0
# Real surges are far larger than that. So unless the total has lately fallen, as a sum does while one of its
# counters is missing, only a rise of this many times the plausible is taken for a counter that has joined it.
_SURGE = 100.0
# The highest recent rate fades by this factor with each reading.
_FADING = 0.97
_WRAP = 2.0**32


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
    # The latest time before the clock went back. The increase that passes it has no known interval.
    turned_at: Time | None = None
    resets: int = 0  # a bit for each recent reading, set if it fell
    highest_rate: float | None = None
    lost: float = 0.0  # by falls that were no reset, and that a rise may yet undo

    def check(self) -> None:
        require(0 <= self.total + self.lost < math.inf, "a total that is finite and positive")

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
                if is_stale and total > self.total:  # it was read later, so the last time was wrong
                    self.turned_at = self.time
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
        return self._plausible_increase(total, (time - self.time) / 1e9, tally)

    def _plausible_increase(self, total: float, seconds: float, tally: Counter[str]) -> float:
        increase, known = total - self.total, self.highest_rate
        plausible = _PLAUSIBLE * (known or 0.0) * seconds + _FEW_EVENTS
        if increase < 0 and 0 <= increase + _WRAP <= plausible:
            tally["counter_wrap"] += 1
            increase += _WRAP
        elif increase < 0 and total <= min(plausible, -increase):
            tally["counter_reset"] += 1
            increase = total
        elif increase < 0:
            tally["implausible_total"] += 1
            self.lost -= increase
            return math.nan
        elif known is not None and increase > plausible * (
            1 if increase < 2 * self.lost + plausible else _SURGE
        ):
            tally["implausible_total"] += 1
            # If the next increase is as large, it is a surge after all, and is believed.
            self.lost, self.highest_rate = max(self.lost - increase, 0.0), None
            return math.nan
        self.highest_rate = max(_FADING * (known or 0.0), increase / seconds)
        return increase
