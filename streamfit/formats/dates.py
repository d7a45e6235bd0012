"""Dates and times of day as people and spreadsheets write them, to integer nanoseconds."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
from dateutil import parser, tz

from streamfit.events.stamps import NANOSECONDS
from streamfit.events.zones import find_zone
from streamfit.formats.charsets import Warn
from streamfit.formats.date_order import DateResolver, Dates, full_year
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import EPOCH, MAX_NANOSECONDS, is_leap_second, parse_time
from streamfit.support.arrays import Integers
from streamfit.support.errors import InputError

# The abbreviations by which logs and exports name a time zone.
ZONE_HOURS = {
    "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MET": 1, "MEST": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "IDT": 3, "PKT": 5, "IST": 5.5, "WIB": 7, "ICT": 7, "HKT": 8,
    "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13, "NST": -3.5, "NDT": -2.5, "BRT": -3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6,
    "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
# Also the names of zones in China, Cuba, Ireland, Israel, Arabia and the Philippines.
_AMBIGUOUS_ZONES = {"CST", "CDT", "IST", "AST", "PST"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ZONE_NAME = rf"(?-i:{'|'.join(ZONE_HOURS)})\b"


def _date_time(zone_name: str, other_days: str = "") -> re.Pattern[str]:
    return re.compile(
        r"(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
        rf"(?P<day>\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/ ]{_MONTH}[-/ ]\d{{2,4}}"
        rf"|(?P<month_first>{_MONTH})  ?\d\d?,? \d{{4}}{other_days})"
        r"(?:(?:[T:_]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
        r"(?:\s?(?P<half>[ap])\.?m\.?)?"
        rf"(?: ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|UTC|GMT|{zone_name}))?)?)"
    )


# In a line, a word after the time may name a stream, so it is a zone only after a date as tshark spells it.
DATE_TIME = _date_time(rf"(?(month_first){_ZONE_NAME}|(?!))")
# In a cell, digits such as 240309 are a date too, if a time of day follows.
_DATE_TIME_CELL = _date_time(_ZONE_NAME, r"|\d{5,8}(?= \d\d?:)")
_MONTH_NAMES = parser.parserinfo()
_HOUR = 3600 * NANOSECONDS
# When daylight saving ends, an hour repeats. A step back of more than this is taken as the start of the
# repeat, and a smaller one as rows out of order.
MAX_DISORDER = 60 * NANOSECONDS


def named_offset(name: str, has_timezone: bool, warn: Warn) -> int | None:
    """Seconds east of Greenwich, or None if --timezone is to settle a name that several zones share."""
    if name in _AMBIGUOUS_ZONES:
        if has_timezone:
            return None
        warn(f"{name} names several zones and was read as UTC{ZONE_HOURS[name]:+g}; --timezone settles it")
    return int(ZONE_HOURS[name] * 3600)


def match_date(text: str) -> re.Match[str]:
    if match := _DATE_TIME_CELL.fullmatch(text.strip()):
        return match
    raise InputError(f"{excerpt(text)} is not a date and time like 2024-03-31 14:05:09")


class DateReader:
    """Reads one file's dates, block by block."""

    def __init__(self, resolver: DateResolver, zone: str | None, warn: Warn) -> None:
        self._resolver = resolver
        self._zone = None if zone is None else find_zone(zone)
        self._warn = warn
        self._previous: int | None = None
        self._direction = 0  # -1 if the newest row comes first
        self._warned = False
        self._offsets: dict[str, int | None] = {}  # of the zones' names met so far

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> Integers:
        found: list[re.Match[str]] = []
        try:
            found.extend(map(match_date, texts))
        except InputError as error:
            raise InputError(f"line {lines[len(found)]}: {error}") from None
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
        texts = [match["day"] for match in found]
        places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
        rows = np.array([places[text] for text in texts])
        fields = [_fields(text) for text in places]
        dates = Dates(
            np.array([list(map(int, three)) for three in fields])[rows],
            np.array([list(map(len, three)) for three in fields])[rows],
            lines,
            texts[0].lstrip("0123456789")[:1],
            texts.__getitem__,
            lambda: np.array([_rough_seconds(match) for match in found]),
        )
        days = dict(zip(texts, self._resolver.days(dates, self._warn).tolist(), strict=True))
        return {text: EPOCH + timedelta(day) for text, day in days.items()}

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


def _rough_seconds(match: re.Match[str]) -> int:
    """Near enough to tell how far apart rows usually are."""
    return 3600 * int(match["hour"] or 0) + 60 * int(match["minute"] or 0) + int(match["second"] or 0)


@lru_cache(maxsize=1024)
def _fields(day: str) -> Sequence[str]:
    """A date's three numbers as written; but a month's name settles the order, and the year then leads."""
    if day.isdigit():
        day = day.zfill(len(day) + len(day) % 2)  # a spreadsheet drops the leading zero
        first = 4 if len(day) == 8 and int(day[4:6]) <= 12 else 2
        return day[:first], day[first : first + 2], day[first + 2 :]
    numbers = re.findall(r"\d+", day)
    if not (name := re.search(r"[^\W\d]+", day)):
        return numbers
    number, year = numbers
    return (
        str(full_year(int(year))) if len(year) == 2 else year,
        str(_MONTH_NAMES.month(name[0]) or 0),
        number,
    )
