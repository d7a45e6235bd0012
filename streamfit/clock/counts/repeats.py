"""Recognising a line that a shipper has sent again."""

from collections import Counter
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.state import require

# A repeat is recognised within this many lines.
_REMEMBERED = 256


@dataclass
class Repeats:
    """Senders that share a stream may report the same number at the same time, and each must count.

    So a line is a repeat only if its time already has as many lines as the stream's times usually do.
    """

    times: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    amounts: Floats = field(default_factory=lambda: np.empty(0))

    def check(self) -> None:
        require(self.times.shape == self.amounts.shape == (self.times.size,), "a number for each time")

    def among(self, times: Integers, amounts: Floats, breaks: Flags) -> Flags:
        """Which of these lines, in arrival order, repeat an earlier one since the last break."""
        first = len(self.times)
        times, amounts = np.append(self.times, times), np.append(self.amounts, amounts)
        is_new, start = np.ones(len(times), np.bool_), 0
        goes_back = np.append(False, times[1:] <= np.maximum.accumulate(times)[:-1])[first:]
        for row in (first + np.flatnonzero(goes_back | breaks)).tolist():
            start = row if breaks[row - first] else start
            earlier = _last_new(is_new, start, row)
            at_its_time = times[earlier] == times[row]
            if (amounts[earlier[at_its_time]] == amounts[row]).any() and not at_its_time.all():
                usual = median(Counter(times[earlier[~at_its_time]].tolist()).values())
                is_new[row] = at_its_time.sum() < usual
        kept = _last_new(is_new, start, len(times))
        self.times, self.amounts = times[kept], amounts[kept]
        return ~is_new[first:]


def _last_new(is_new: Flags, start: int, end: int) -> Integers:
    span = 2 * _REMEMBERED
    while True:
        first = max(start, end - span)
        if len(rows := first + np.flatnonzero(is_new[first:end])) >= _REMEMBERED or first == start:
            return rows[-_REMEMBERED:]
        span *= 4
