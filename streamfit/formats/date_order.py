"""The one rule by which a date's three numbers become a day, in tables, logs and wire lines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.rejections import excerpt
from streamfit.support.arrays import Flags, Integers
from streamfit.support.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY_SECONDS = 86_400
# By the sign between the numbers, the orders from the likeliest down.
_LIKELIEST = {".": ("dmy", "ymd", "mdy"), "": ("ymd", "dmy", "mdy")}
_LIKELIEST_OTHERWISE = ("mdy", "ymd", "dmy")
# A wrong order turns the next day into the next month or year, which adds at least this many days.
_LEAST_DETOUR = 27


class Dates(NamedTuple):
    """A block of dates, with a row for each."""

    numbers: Integers  # three, as written
    digits: Integers  # of each number. A year that was not written comes last, and has none
    lines: Sequence[int] | Integers
    separator: str
    text: Callable[[int], str]  # of a row, for messages
    seconds: Callable[[], Integers]  # since midnight; asked for only while the order is in doubt


def full_year(two_digits: Integers | int) -> Integers:
    return np.asarray(two_digits + np.where(two_digits < 69, 2000, 1900))  # as POSIX has it


class DateResolver:
    """Settles the order of day, month and year for one record, block by block.

    An order fits while all its dates exist. Where times are mostly under half a day apart, the orders that
    keep the dates closest together are preferred. If those left give different gaps, reading is refused.
    Otherwise the likeliest is taken, with a note, and later dates that speak against it are refused.
    """

    def __init__(self, order: str | None) -> None:
        self._allowed = self._fitting = [order] if order else list(DATE_ORDERS)
        self._guess: str | None = None
        self._last: dict[str, int] = {}  # by order, the latest row's seconds since 1970
        self._days_moved = dict.fromkeys(DATE_ORDERS, 0)
        self._is_dense = self._is_new_file = False

    def for_next_file(self) -> "DateResolver":
        """What earlier files showed still holds, unless they were certain and this one cannot agree."""
        self._is_new_file = True
        return self

    def days(self, dates: Dates, warn: Warn) -> Integers:
        """Days since 1970."""
        readings = _readings(dates, self._fitting)
        if self._is_new_file and not self._guess and not any(ok[0] for _, ok in readings.values()):
            readings, self._last = _readings(dates, self._allowed), {}
        fitting = {order: days for order, (days, exists) in readings.items() if exists.all()}
        if not fitting:
            bad = max(int(exists.argmin()) for _, exists in readings.values())
            known = f" in the order {self._fitting[0]} (--date-order)" if len(readings) == 1 else ""
            raise InputError(f"line {dates.lines[bad]}: {excerpt(dates.text(bad))} is not a date{known}")
        self._fitting, self._is_new_file = list(fitting), False
        # A year of four digits in front leaves no doubt, and says nothing about other dates.
        is_open = len(fitting) > 1 and (dates.digits[:, 0] != 4).any()
        plausible = self._plausible(fitting, dates) if is_open else list(fitting)
        if self._guess and self._guess not in plausible:
            choices = plausible + [self._guess] * (self._guess in fitting)
            raise InputError(
                f"from line {dates.lines[0]} on, the dates do not fit the order {self._guess}; "
                f"give --date-order {' or '.join(choices)}"
            )
        likeliest = _LIKELIEST.get(dates.separator, _LIKELIEST_OTHERWISE)
        order = self._guess or min(plausible, key=likeliest.index)
        if is_open and not self._guess and (row := _first_difference(list(fitting.values()))) is not None:
            self._guess = order
            day = np.datetime64(int(fitting[order][row]), "D").item()
            warn(
                f"{excerpt(dates.text(row))} was read as {day.day} {day:%B}"
                f"{f' {day.year}' if dates.digits[row, 2] else ''}; "
                f"--date-order {' or '.join(other for other in fitting if other != order)} changes that"
            )
        return fitting[order]

    def _plausible(self, fitting: dict[str, Integers], dates: Dates) -> list[str]:
        seconds, steps = dates.seconds(), {}
        for order, days in fitting.items():
            times = days * DAY_SECONDS + seconds
            before, self._last[order] = self._last.get(order, times[0]), int(times[-1])
            steps[order] = np.diff(times, prepend=before)
            self._days_moved[order] += int(np.abs(np.diff(days, prepend=before // DAY_SECONDS)).sum())
        plausible = list(fitting)
        closest = min(plausible, key=self._days_moved.__getitem__)
        gaps = np.abs(steps[closest])
        self._is_dense |= bool(gaps.any() and np.median(gaps[gaps > 0]) < DAY_SECONDS / 2)
        if self._is_dense:
            most = self._days_moved[closest] + _LEAST_DETOUR
            plausible = [order for order in plausible if self._days_moved[order] < most]
        if (row := _first_difference([steps[order] for order in plausible])) is not None:
            raise InputError(
                f"line {dates.lines[row]}: {excerpt(dates.text(row))} could be more than one date; "
                f"give --date-order {' or '.join(plausible)}"
            )
        return plausible


def _first_difference(arrays: list[Integers]) -> int | None:
    differs = np.any(np.array(arrays) != arrays[0], axis=0)
    return int(differs.argmax()) if differs.any() else None


def _readings(dates: Dates, orders: Sequence[str]) -> dict[str, tuple[Integers, Flags]]:
    """By order, each row's days since 1970, and whether there is such a date."""
    # Neighbours mostly share their date, which is then worked out once.
    is_new = np.arange(len(dates.numbers)) == 0
    for column in (*dates.numbers.T, *dates.digits.T):
        is_new[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(is_new)
    numbers, digits, repeats = (
        dates.numbers[firsts],
        dates.digits[firsts],
        np.diff(firsts, append=len(is_new)),
    )
    rows, readings = np.arange(len(numbers)), {}
    for order in orders:
        places = np.tile([order.index(letter) for letter in "ymd"], (len(numbers), 1))
        places[digits[:, 0] == 4] = 0, 1, 2
        places[digits[:, 2] == 0] = (2, 1, 0) if order == "dmy" else (2, 0, 1)
        year, month, day = numbers[rows[:, None], places].T
        year_digits = digits[rows, places[:, 0]]
        months = ((np.where(year_digits == 2, full_year(year), year) - 1970) * 12 + month - 1).astype("M8[M]")
        first, following = (each.astype("M8[D]").astype(np.int64) for each in (months, months + 1))
        exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
        exists &= (year_digits % 2 == 0) & ((year > 0) | (year_digits == 2))
        readings[order] = (first + day - 1).repeat(repeats), exists.repeat(repeats)
    return readings
