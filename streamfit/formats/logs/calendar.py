"""The parts of a log's times to nanoseconds, supplying what the log leaves out: year, day and zone."""

from datetime import datetime, timedelta

import numpy as np
from dateutil import tz

from streamfit.events.stamps import MAX_SECONDS, NANOSECONDS
from streamfit.events.zones import find_zone
from streamfit.formats.charsets import Warn
from streamfit.formats.date_order import DAY_SECONDS, Dates, full_year
from streamfit.formats.dates import MAX_DISORDER, ZONE_HOURS, clock_change_note, named_offset
from streamfit.formats.logs import scanner
from streamfit.formats.logs.placing import NEARLY_ALL, Timing
from streamfit.formats.logs.scanner import DAY, MONTH, NAMED, NANOSECOND, NO_ZONE, SECOND, YEAR, ZONE
from streamfit.formats.options import ReadOptions
from streamfit.support.arrays import Integers
from streamfit.support.errors import InputError

# Stand-ins for a missing year. They are fixed so that a file reads the same whenever it is read.
_COMMON_YEAR, _LEAP_YEAR = 2001, 2004
_LEAP_DAY = 59  # counted from 1 January
# A step back of up to this is disorder, as in rotated files joined newest first. A longer one is a new year.
_MAX_DAYS_BACK = 92
# Likewise for a new day, where lines have no date. Daylight saving takes back one hour.
_MAX_SECONDS_BACK = 2 * 3600
# Zones change their offset only at multiples of this many seconds.
_QUARTER_HOUR = 900


def _wraps(values: Integers, previous: int, period: int, most_back: int) -> Integers:
    """How often a counter that wraps round has done so since `previous`."""
    steps = np.diff(values, prepend=previous)
    return np.cumsum((steps < -most_back).astype(np.int64) - (steps > period - most_back))


class Calendar:
    """Turns one log's scans into times, block by block."""

    def __init__(self, timing: Timing, options: ReadOptions, warn: Warn) -> None:
        self._spelling, self._example, self._warn = timing.spelling, timing.example, warn
        self._zone = None if options.timezone is None else find_zone(options.timezone)
        self._resolver = options.date_resolver()
        self._last_time: int | None = None
        self._last_place = self._wrap_count = (
            0  # in the year or day that the log leaves out, and which one it is
        )
        self._first_day = self._fixed_offset = 0
        self._leap_wraps: set[int] = set()
        self._has_zone_names = False
        self._said: set[str] = set()

    def read(self, found: Integers, lines: Integers) -> Integers:
        is_first = self._last_time is None
        seconds = found[:, SECOND].copy()
        if self._spelling == scanner.TIME_OF_DAY:
            self._say(
                "the lines have no date: the first was put on 1970-01-01, and no gap can be over 22 hours"
            )
            seconds += DAY_SECONDS * self._count_wraps(seconds, DAY_SECONDS, _MAX_SECONDS_BACK)
        elif self._spelling in scanner.DATED:
            seconds += DAY_SECONDS * self._read_days(found, lines)
        if (beyond := np.abs(seconds) > MAX_SECONDS - DAY_SECONDS).any():
            raise InputError(f"line {lines[beyond.argmax()]}: the time is outside the years 1678 to 2261")
        zones = self._read_zones(found[:, ZONE].copy(), is_first)
        is_local = zones == NO_ZONE
        times = (seconds - np.where(is_local, 0, zones)) * NANOSECONDS + found[:, NANOSECOND]
        if self._zone is not None and is_local.any():
            times[is_local] = self._from_local(times[is_local], lines[is_local])
        elif is_local.all() and "y" in self._spelling.lower() and "daylight" not in self._said:
            joined = np.append(times[0] if self._last_time is None else self._last_time, times)
            if note := clock_change_note(joined, lines, 1):
                self._said.add("daylight")
                self._warn(note)
        self._last_time = int(times[-1])
        return np.asarray(times)

    def _say(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            self._warn(note)

    def _count_wraps(self, places: Integers, period: int, most_back: int) -> Integers:
        previous = int(places[0]) if self._last_time is None else self._last_place
        wraps = self._wrap_count + _wraps(places, previous, period, most_back)
        self._last_place, self._wrap_count = int(places[-1]), int(wraps[-1])
        return wraps

    def _read_days(self, found: Integers, lines: Integers) -> Integers:
        spelling = self._spelling
        year_digits = 4 if "Y" in spelling else 2 if "y" in spelling else 0
        if not year_digits:
            found[:, YEAR] = _LEAP_YEAR
        if "p" in spelling:  # the scan calls the first two numbers the month and the day, whatever they are
            numbers, digits = found[:, [MONTH, DAY, YEAR]], (2, 2, year_digits)
        elif "yMD" in spelling:
            numbers, digits = found[:, [YEAR, MONTH, DAY]], (2, 2, 2)
        else:
            numbers, digits = found[:, [YEAR, MONTH, DAY]], (4, 2, 2)
            if year_digits == 2:
                numbers[:, 0] = full_year(numbers[:, 0])
        separator = "" if "yMD" in spelling else next((sign for sign in self._example if sign in "./-"), "-")
        dates = Dates(
            numbers,
            np.broadcast_to(digits, numbers.shape),
            lines,
            separator,
            lambda row: separator.join(f"{number:02}" for number in numbers[row, : 3 if digits[2] else 2]),
            lambda: found[:, SECOND],
        )
        days = self._resolver.days(dates, self._warn)
        return days if year_digits else self._with_years(days - _new_year(_LEAP_YEAR))

    def _with_years(self, places: Integers) -> Integers:
        """Days since 1970 from places in a leap year. A year has a 29 February only if the log shows one."""
        previous = (self._wrap_count, self._last_place)
        wraps = self._count_wraps(places, 366, _MAX_DAYS_BACK)
        leaps = set(wraps[places == _LEAP_DAY].tolist()) - self._leap_wraps
        if self._last_time is None:
            year = _LEAP_YEAR - min(leaps) if leaps and abs(min(leaps)) < 4 else _COMMON_YEAR
            self._first_day = _new_year(year) - sum(wrap < 0 for wrap in leaps)
            self._say(f"the lines have no year: the first was put in {year}, and each New Year adds one")
        else:  # a leap day before lines already read must not move them
            self._first_day -= sum((wrap, _LEAP_DAY) < previous for wrap in leaps)
        self._leap_wraps |= leaps
        leap_days = np.array([366 * wrap + _LEAP_DAY for wrap in sorted(self._leap_wraps)], np.int64)
        passed = np.searchsorted(leap_days, 366 * wraps + places)
        return np.asarray(self._first_day + 365 * wraps + places - (places > _LEAP_DAY) + passed)

    def _read_zones(self, zones: Integers, is_first: bool) -> Integers:
        """Capitals after a time name its zone only if they do so in nearly every line."""
        codes = np.unique(zones[zones >= NAMED]).tolist()
        names = {
            code: name for code in codes if (name := code.to_bytes(5).lstrip(b"\0").decode()) in ZONE_HOURS
        }
        if is_first:
            self._has_zone_names = bool(np.mean(np.isin(zones, [*names, 0])) >= NEARLY_ALL)
        for code, name in names.items() if self._has_zone_names else ():
            offset = named_offset(name, self._zone is not None, self._say)
            zones[zones == code] = NO_ZONE if offset is None else offset
        zones[zones >= NAMED] = NO_ZONE
        return zones

    def _from_local(self, walls: Integers, lines: Integers) -> Integers:
        quarters, index = np.unique(walls // (_QUARTER_HOUR * NANOSECONDS), return_inverse=True)
        offsets = np.empty((len(quarters), 2), np.int64)
        for row, quarter in enumerate(quarters.tolist()):
            local = datetime(1970, 1, 1, tzinfo=self._zone) + timedelta(seconds=quarter * _QUARTER_HOUR)
            if "y" in self._spelling.lower() and not tz.datetime_exists(local):
                line = lines[(index == row).argmax()]
                raise InputError(f"line {line}: the clocks of this --timezone skipped that time")
            offsets[row] = [
                (local.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1)
            ]
        if "y" not in self._spelling.lower():
            # The days on which the clocks change depend on the year.
            self._say("with no year, --timezone gives one offset throughout, and cannot undo daylight saving")
            if self._last_time is None:
                self._fixed_offset = int(offsets[index[0], 0])
            offsets[:] = self._fixed_offset
        times, later = (walls - offsets[index, fold] * NANOSECONDS for fold in (0, 1))
        for row in np.flatnonzero(times != later).tolist():  # the hour that repeats
            previous = times[row - 1] if row else self._last_time
            if previous is not None and previous - times[row] > MAX_DISORDER:
                times[row] = later[row]
        return np.asarray(times)


def _new_year(year: int) -> int:
    return int(np.datetime64(str(year), "D").astype(np.int64))
