"""Dates and times of day as people and spreadsheets write them, to integer nanoseconds."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np
from dateutil import parser, tz

from streamfit.events.stamps import NANOSECONDS
from streamfit.formats.charsets import Warn
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import EPOCH, MAX_NANOSECONDS, is_leap_second, parse_time
from streamfit.formats.zones import ZONE_HOURS, named_offset
from streamfit.support.arrays import Integers
from streamfit.support.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ZONE_NAME = rf"(?-i:{'|'.join(ZONE_HOURS)})\b"


def _date_time(zone_name: str) -> re.Pattern[str]:
    return re.compile(
        r"(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
        rf"(?P<day>\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/ ]{_MONTH}[-/ ]\d{{2,4}}"
        rf"|(?P<month_first>{_MONTH})  ?\d\d?,? \d{{4}})"
        r"(?:(?:[T:_]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
        r"(?:\s?(?P<half>[ap])\.?m\.?)?"
        rf"(?: ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|UTC|GMT|{zone_name}))?)?)"
    )


# In a line, a word after the time may name a stream, so it is a zone only after a date as tshark spells it.
DATE_TIME = _date_time(rf"(?(month_first){_ZONE_NAME}|(?!))")
_DATE_TIME_CELL = _date_time(_ZONE_NAME)
_HOUR = 3600 * NANOSECONDS
# When daylight saving ends, an hour repeats. A step back of more than this is taken as the start of the
# repeat, and a smaller one as rows out of order.
MAX_DISORDER = 60 * NANOSECONDS


def find_zone(name: str) -> tzinfo:
    zone = tz.gettz(name) if name else None
    if zone is None:
        raise InputError(f"--timezone must be a name such as Europe/Berlin or UTC; not {name!r}")
    return zone


class DateReader:
    """Reads one file's dates, block by block, keeping the orders of day, month and year that still fit."""

    def __init__(self, order: str | None, zone: str | None, warn: Warn) -> None:
        self._orders = [order] if order else list(DATE_ORDERS)
        self._zone = None if zone is None else find_zone(zone)
        self._warn = warn
        self._previous: int | None = None
        self._direction = 0  # -1 if the newest row comes first
        self._warned = False
        self._offsets: dict[str, int | None] = {}  # of the zones' names met so far

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> Integers:
        matches = [_DATE_TIME_CELL.fullmatch(text.strip()) for text in texts]
        found = [match for match in matches if match]
        if len(found) < len(texts):
            row = matches.index(None)
            raise InputError(
                f"line {lines[row]}: {excerpt(texts[row])} is not a date and time like 2024-03-31 14:05:09"
            )
        days = self._parse_days(found, lines)
        self._direction = self._direction or (-1 if _is_newest_first(found, days) else 1)
        before, times = self._previous, []
        for match, line in zip(found, lines, strict=True):
            try:
                self._previous = self._nanoseconds(match, days[match["day"]])
            except (ValueError, OverflowError) as error:
                raise InputError(f"line {line}: {excerpt(match[0])} is not a time: {error}") from None
            times.append(self._previous)
        if self._zone is None and not self._warned and found[0]["hour"] and not found[0]["zone"]:
            joined = np.array([times[0] if before is None else before, *times])
            if note := clock_change_note(joined, lines, self._direction):
                self._warned = True
                self._warn(note)
        return np.array(times, np.int64)

    def _parse_days(self, found: list[re.Match[str]], lines: Sequence[int]) -> dict[str, datetime]:
        first_lines: dict[str, int] = {}
        for match, line in zip(found, lines, strict=True):
            first_lines.setdefault(match["day"], line)
        for text, line in first_lines.items():
            if not (possible := [order for order in self._orders if _parse_day(text, order)]):
                known = f" in the order {self._orders[0]} (--date-order)" if len(self._orders) == 1 else ""
                raise InputError(f"line {line}: {excerpt(text)} is not a date{known}")
            self._orders = possible
        days = {}
        for text, line in first_lines.items():
            readings = {day for order in self._orders if (day := _parse_day(text, order))}
            if len(readings) > 1:
                raise InputError(
                    f"line {line}: {excerpt(text)} could be more than one date; "
                    f"give --date-order {' or '.join(self._orders)}"
                )
            days[text] = readings.pop()
        return days

    def _nanoseconds(self, match: re.Match[str], day: datetime) -> int:
        wall = _wall_time(match, day)
        fraction = parse_time(f"0.{match['fraction']}", 9) if match["fraction"] else 0
        fraction += NANOSECONDS * is_leap_second(match["minute"], match["second"])
        if (name := match["zone"]) in ZONE_HOURS and name not in self._offsets:
            self._offsets[name] = named_offset(name, self._zone is not None, self._warn)
        if (east := self._offsets.get(name)) is not None:
            moments = [wall - timedelta(seconds=east)]
        elif name and name not in ZONE_HOURS:
            offset = match["zone"].upper().lstrip("UTCGMZ") or "Z"
            moments = [datetime.fromisoformat(wall.replace(tzinfo=None).isoformat() + offset)]
        elif self._zone is None:
            moments = [wall]
        else:
            local = wall.replace(tzinfo=self._zone)
            if match["hour"] and not tz.datetime_exists(local):
                raise ValueError("the clocks of this --timezone skipped it")
            # A time in a repeated hour has two readings. The one that the file reaches first goes first.
            moments = [local, local.replace(fold=1)][:: self._direction]
        times = [(moment - EPOCH) // timedelta(seconds=1) * NANOSECONDS + fraction for moment in moments]
        if abs(times[0]) > MAX_NANOSECONDS:
            raise ValueError("it is outside the years 1678 to 2261")
        went_back = (
            self._previous is not None and (self._previous - times[0]) * self._direction > MAX_DISORDER
        )
        return times[-1] if went_back else times[0]


def clock_change_note(times: Integers, lines: Sequence[int] | Integers, direction: int) -> str | None:
    """Daylight saving skips or repeats an hour early on a Sunday in spring or autumn.

    `times` starts with the time before that of the first of the lines.
    """
    steps = np.diff(times) * direction
    # The hour that is skipped is a whole one by the clock, with no event in it.
    skipped = (np.diff(times // _HOUR) * direction == 2) & (steps < 2 * _HOUR)
    if skipped.any():
        skipped &= steps > 2 * np.median(steps)
    for row in np.flatnonzero(skipped | ((steps < -MAX_DISORDER) & (steps >= -_HOUR))).tolist():
        moment = EPOCH + timedelta(seconds=int(times[row + 1]) // NANOSECONDS)
        if moment.isoweekday() == 7 and moment.hour <= 4 and moment.month in (3, 4, 9, 10, 11):
            return (
                f"line {lines[row]}: the times jump as at a daylight-saving change, but have no zone "
                "and were read as UTC; if they are local times, give --timezone"
            )
    return None


def _is_newest_first(found: list[re.Match[str]], days: dict[str, datetime]) -> bool:
    keys = [
        (days[match["day"]], int(match["hour"] or 0), match["minute"] or "", match["second"] or "")
        for match in found
    ]
    signs = [(keys[row] < keys[row - 1]) - (keys[row] > keys[row - 1]) for row in range(1, len(keys))]
    return sum(signs) > 1


def _wall_time(match: re.Match[str], day: datetime) -> datetime:
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            raise ValueError("with AM or PM the hour is at most 12")
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    second = int(match["second"] or 0) - is_leap_second(match["minute"], match["second"])
    return day.replace(hour=hour, minute=int(match["minute"] or 0), second=second)


@lru_cache(maxsize=1024)
def _parse_day(text: str, order: str) -> datetime | None:
    """Midnight of the date, if it is one in this order. A year in front or a month's name needs no order."""
    parts = re.split(r"[-/.]", text)
    try:
        if not all(part.isdigit() for part in parts):
            return parser.parse(text, dayfirst=True).replace(tzinfo=UTC)
        part = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
        if len(part["y"]) not in (2, 4):
            return None
        year = int(part["y"])
        if len(part["y"]) == 2:
            year += 2000 if year < 69 else 1900  # as POSIX has it
        return datetime(year, int(part["m"]), int(part["d"]), tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
