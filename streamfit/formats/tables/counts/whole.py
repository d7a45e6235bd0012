"""Whole counts from what counters export: running totals, resets and fractional increases."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamfit.clock.counts.repeats import Repeats
from streamfit.clock.counts.totals import RunningTotal
from streamfit.clock.notices import sentences
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.formats.charsets import Warn
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import NUMBER
from streamfit.support.arrays import Flags, Floats
from streamfit.support.errors import InputError

MISSING = {"", "na", "n/a", "nan", "null", UNSEEN_LABEL}
# Up to here a float holds every whole number.
_MAX_TOTAL = 2**53
# Counts fall about as often as they rise. A total falls only at a reset, so in at most this share of moves.
_MOST_RESETS = 0.1
_FEWEST_MOVES = 10

Values = NDArray[np.int64 | np.float64]


def is_number_or_missing(text: str) -> bool:
    return text.casefold() in MISSING or bool(NUMBER.fullmatch(text.replace(",", ".")))


def parse_count(text: str) -> float:
    """A count or a total, and NaN where it is missing."""
    if text.casefold() in MISSING:
        return math.nan
    if not NUMBER.fullmatch(text) or not 0 <= float(text) <= _MAX_TOTAL:
        raise InputError(f"the count {excerpt(text)} is not a plain number from 0 up")
    return float(text)


def look_like_totals(numbers: Floats, fewest_moves: int = _FEWEST_MOVES) -> bool:
    steps = np.diff(numbers[~np.isnan(numbers)])
    moves = np.count_nonzero(steps)
    return bool(moves >= fewest_moves and np.count_nonzero(steps < 0) <= _MOST_RESETS * moves)


@dataclass
class _Series:
    total: float = math.nan
    time: float = -math.inf
    unread_seconds: float = 0.0  # of rows with no total, which the next interval takes in
    remainder: float = 0.0
    elapsed: int = 0  # nanoseconds, where the rows have no times
    counter: RunningTotal = field(default_factory=RunningTotal)
    repeats: Repeats = field(default_factory=Repeats)


class WholeCounts:
    """Turns each stream's numbers into the labels of whole counts, block by block."""

    def __init__(self, options: ReadOptions, warn: Warn) -> None:
        self._options, self._warn = options, warn
        self._series: dict[str, _Series] = {}
        self._resets = self._rises = 0
        self._tally = Counter[str]()
        self._has_count = self._has_fraction = False

    def read(
        self, stream: str, values: Values, numbers: Floats, breaks: Flags
    ) -> tuple[Values, NDArray[np.str_], Flags]:
        """The times or lengths, labels and breaks of the intervals."""
        if not self._series and not self._options.cumulative:
            oldest_first = numbers[np.argsort(values, kind="stable")]
            if look_like_totals(oldest_first):
                self._warn("the counts hardly ever fall; if they are running totals, give --values totals")
        series = self._series.setdefault(stream, _Series())
        if self._options.seconds is None:
            is_new = ~series.repeats.among(np.asarray(values, np.int64), numbers, breaks)
            self._tally["repeated_count"] += int((~is_new).sum())
            values, numbers, breaks = values[is_new], numbers[is_new], breaks[is_new]
        if self._options.cumulative:
            values, numbers, breaks = self._increases(series, values, numbers, breaks)
        missing = np.isnan(numbers)
        self._has_count = self._has_count or not missing.all()
        numbers = np.where(missing, 0.0, numbers)
        if len(numbers) and numbers.max() >= UNSEEN - 1:
            hint = "" if self._options.cumulative else "; if it is a running total, give --values totals"
            raise InputError(f"the count {numbers.max():,.0f} is too large{hint}")
        if (numbers % 1).any():
            numbers = self._rounded(series, numbers)
        return values, np.where(missing, UNSEEN_LABEL, numbers.astype(np.int64).astype(str)), breaks

    def finish(self) -> None:
        if self._series and not self._has_count:
            raise InputError("no interval has a count")
        if self._resets > max(_FEWEST_MOVES, self._rises / 2):
            raise InputError(
                f"the totals fall {self._resets:,} times, too often for resets; "
                "if each is the count of its own interval, give --values counts"
            )
        del self._tally["skipped_total"]  # here only a segment's first row, which has no interval
        for sentence in sentences(self._tally, None):
            self._warn(sentence)

    def _rounded(self, series: _Series, numbers: Floats) -> Floats:
        if not self._has_fraction:
            self._has_fraction = True
            self._warn(
                "some counts are fractions; each was rounded and its remainder carried on, which keeps their "
                "sum. If they are rates, multiply them by the interval first"
            )
        whole = np.floor(numbers)
        owed = series.remainder + np.cumsum(numbers - whole)
        paid = np.maximum(np.floor(owed + 0.5), 0)
        series.remainder = float(owed[-1] - paid[-1])
        return np.asarray(whole + np.diff(paid, prepend=0.0))

    def _increases(
        self, series: _Series, values: Values, totals: Floats, breaks: Flags
    ) -> tuple[Values, Floats, Flags]:
        """A row with no total, or at the time of the row before, is joined to the next interval."""
        has_times = self._options.seconds is None
        kept, lengths, times = [], [], []
        for row, (value, total, is_break) in enumerate(
            zip(values.tolist(), totals.tolist(), breaks.tolist(), strict=True)
        ):
            if is_break:
                series.total, series.time, series.unread_seconds = math.nan, -math.inf, 0.0
            if has_times and value < series.time:
                raise InputError(
                    "running totals must come oldest first; sort the rows, or if they hold several series, "
                    "choose one with --where or name them with --stream-column"
                )
            series.unread_seconds += 0.0 if has_times else value
            if (math.isnan(total) and not is_break) or (has_times and value == series.time):
                continue
            self._resets += total < series.total
            self._rises += total > series.total
            kept.append(row)
            lengths.append(series.unread_seconds)
            series.elapsed += round(series.unread_seconds * 1e9)
            times.append(value if has_times else series.elapsed)
            series.total, series.time, series.unread_seconds = total, value, 0.0
        increases, _ = series.counter.increases(
            np.array(times, np.int64), totals[kept], breaks[kept], self._tally
        )
        return values[kept] if has_times else np.array(lengths), increases, breaks[kept]
