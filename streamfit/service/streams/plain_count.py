"""A count of what arrives that shares nothing with the tracker, so that it can check its answers."""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamfit.events.stamps import NANOSECONDS, Stamps
from streamfit.tracking.settings import TrackerSettings, given_kind

# A bin ends once it has this many seconds and arrivals. Zeros count too, so enough lines will do.
_BIN_SECONDS, _BIN_ARRIVALS = 60.0, 200
_BINS_KEPT, _LEAST_BINS = 64, 8
# A delivery from a file is cut into at most this many bins.
_MOST_PIECES = 16
# A stream is live if, in this share of its bins, its stamps kept to the wall clock within this ratio.
_LIVE_SHARE, _PACE_RATIO = 0.25, 1.25
# It is steady if this share of its bins lie within this many standard deviations of a Poisson count.
_STEADY_SHARE, _STEADY_WIDTH = 0.4, 2.0
# The level has shifted where the earlier and the later bins differ by this many standard deviations.
_SHIFT_DEVIATIONS = 4.5


class _Bin(NamedTuple):
    arrivals: float
    seconds: float
    kept_pace: bool


class Counted(NamedTuple):
    """What the recent bins show. Rates are a second."""

    lowest: float
    highest: float
    most_arrivals: float  # in one bin
    interval: float  # between the lines of counts, and 0 for times
    level: float | None  # the present rate, if the stream has lately been as steady as chance allows
    level_before: float | None = None  # the same, one bin earlier
    open_rate: float | None = None  # of the bin that has not ended, if it is already of another level
    has_shifted: bool = True  # whether any bin was of another level
    is_steady: bool = True  # whether it still is
    level_arrivals: float = math.inf  # that `level` rests on


class PlainCount:
    """Only the worker uses it. A live stream is timed by the wall clock, and any other by its stamps."""

    def __init__(self, settings: TrackerSettings) -> None:
        self.settings, kind = settings, given_kind(settings)
        self._needs_marks = kind is not None and kind.marking != "none"
        self._bins: deque[_Bin] = deque(maxlen=_BINS_KEPT)
        self._counted: Counted | None = None
        self._is_live = False
        self._steady_for = 0  # more bins, since it was last seen to be
        self._total = math.nan
        self._first: int | None = None  # the open bin's start in event time; `_began` is on the wall clock
        self._last = self._lines = 0
        self._began = self._now = self._arrivals = self.interval = 0.0

    @property
    def counted(self) -> Counted | None:
        """None until there are enough bins, and for streams of states or batches."""
        past, seconds = self._counted, max(self._open_seconds(), 1.0)
        if past is None or max(self._arrivals, (past.level or 0) * seconds) < _BIN_ARRIVALS:
            return past
        rate, most = self._arrivals / seconds, max(past.most_arrivals, self._arrivals)
        lowest = min(past.lowest, rate) if seconds >= _BIN_SECONDS else past.lowest
        due = (past.level or 0) * seconds
        open_rate = rate if abs(self._arrivals - due) > _SHIFT_DEVIATIONS * math.sqrt(due) else None
        return past._replace(
            lowest=lowest, highest=max(past.highest, rate), most_arrivals=most, open_rate=open_rate
        )

    @property
    def bins(self) -> tuple[_Bin, ...]:
        return tuple(self._bins)

    def resume(self, bins: Iterable[tuple[float, float, bool]], interval: float) -> None:
        """Go on from the bins of an earlier run."""
        self._bins.extend(_Bin(*each) for each in bins)
        self.interval = interval
        self._sum_up()

    def add(self, stamps: Stamps, now: float) -> None:
        are_counts = stamps.field == "count" or self.settings.values in ("counts", "totals")
        if not are_counts and (stamps.marks is not None or self._needs_marks):
            return
        times, rows, pieces = stamps.times, len(stamps), 1
        amounts = self._amounts(stamps) if are_counts else None
        if self._first is None:
            self._first, self._last, self._began = times.item(0), times.item(0), now
        if not self._is_live and rows > 1:
            pieces = min(_MOST_PIECES, rows if are_counts else rows // _BIN_ARRIVALS + 1)
        self._now = now
        for start, end in pairwise(rows * piece // pieces for piece in range(pieces + 1)):
            if are_counts and (step := times.item(start) - self._last) > 0:
                self.interval = min(step / NANOSECONDS, self.interval or math.inf)
            self._arrivals += end - start if amounts is None else sum(amounts[start:end])
            self._last, self._lines = times.item(end - 1), self._lines + end - start
            if max(self._arrivals, self._lines) >= _BIN_ARRIVALS and (
                now - self._began >= _BIN_SECONDS or self._open_seconds() >= _BIN_SECONDS
            ):
                self._end_bin()

    def _amounts(self, stamps: Stamps) -> list[float]:
        """Each line's count, or the rise of its total. What is unreadable or falls adds nothing."""
        amounts = [0.0] * len(stamps)
        for row, code in enumerate(() if stamps.marks is None else stamps.marks.tolist()):
            with suppress(ValueError):
                if 0 <= (amount := float(stamps.labels[code])) < math.inf:
                    if self.settings.values == "totals":
                        amount, self._total = amount - self._total, amount
                    amounts[row] = amount if amount > 0 else 0.0
        return amounts

    def _open_seconds(self) -> float:
        return self._now - self._began if self._is_live else (self._last - (self._first or 0)) / NANOSECONDS

    def _end_bin(self) -> None:
        bins, waited = self._bins, self._now - self._began
        stamped = (self._last - (self._first or 0)) / NANOSECONDS
        if (seconds := self._open_seconds()) > 0:
            bins.append(
                _Bin(self._arrivals, seconds, waited / _PACE_RATIO <= stamped <= waited * _PACE_RATIO)
            )
        self._first, self._began, self._arrivals, self._lines = self._last, self._now, 0.0, 0
        self._sum_up()

    def _sum_up(self) -> None:
        if bins := self._bins:
            self._is_live = sum(each.kept_pace for each in bins) >= _LIVE_SHARE * len(bins)
        if len(bins) >= _LEAST_BINS:
            ordered = sorted((each.arrivals / each.seconds, each.arrivals) for each in bins)
            most = max(each.arrivals for each in bins)
            is_steady = _is_steady([each for each in ordered if each[1]])
            self._steady_for = _BINS_KEPT if is_steady else max(self._steady_for - 1, 0)
            level, arrivals, held = _since_last_shift(bins) if self._steady_for else (None, 0.0, 0)
            before = self._counted.level if self._counted else None
            self._counted = Counted(
                ordered[0][0],
                ordered[-1][0],
                most,
                self.interval,
                level,
                before,
                None,
                held < len(bins),
                is_steady,
                arrivals,
            )


def _is_steady(ordered: list[tuple[float, float]]) -> bool:
    """From each bin's rate and arrivals, in order. A share is enough, since a fault spoils the others."""
    spans = zip(ordered, ordered[math.ceil(_STEADY_SHARE * len(ordered)) :], strict=False)
    return any((high - low) * math.sqrt(count) < _STEADY_WIDTH * low for (low, count), (high, _) in spans)


def _since_last_shift(bins: deque[_Bin]) -> tuple[float, float, int]:
    """The rate, arrivals and bins since the level last shifted, by binary segmentation."""
    arrivals, seconds = np.array([each[:2] for each in reversed(bins)]).cumsum(axis=0).T
    kept = len(bins)
    while kept > 1 and (total := arrivals[kept - 1]):
        shares = seconds[: kept - 1] / seconds[kept - 1]
        spread = np.sqrt(np.maximum(total * shares * (1 - shares), 1.0))
        deviations = abs(arrivals[: kept - 1] - total * shares) / spread
        if deviations.max() <= _SHIFT_DEVIATIONS:
            break
        kept = int(deviations.argmax()) + 1
    return float(arrivals[kept - 1] / seconds[kept - 1]), float(arrivals[kept - 1]), kept
