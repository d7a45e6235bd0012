"""One time as text, to integer nanoseconds: a decimal number or ISO 8601, never by way of a float.

A request's work is read here too.
"""

import math
import re
from datetime import UTC, datetime, timedelta

from streamfit.events.stamps import MAX_SECONDS, NANOSECONDS
from streamfit.events.work import MAX_WORK
from streamfit.formats.rejections import Rejection, excerpt
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

MAX_NANOSECONDS = int(MAX_SECONDS) * NANOSECONDS
# A unit is passed around as `power`: the power of ten that turns it into nanoseconds. Where no unit is
# set, `power` is BY_SIZE, and the size of each number decides.
BY_SIZE = -1
UNIT_POWERS = {"s": 9, "ms": 6, "us": 3, "µs": 3, "μs": 3, "ns": 0}

NUMBER = re.compile(r"([+-]?)(?=\.?\d)(\d*+)\.?(\d*+)(?:[eE]([+-]?\d{1,4}))?", re.ASCII)
ISO_8601 = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d)(?:(:\d\d)(?:[.](\d++))?)?([Zz]|[+-]\d\d(?::?\d\d)?)?)?", re.ASCII
)
_UNKNOWN_WORK = {"", "-", "na", "n/a", "nan", "null"}
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def unit_power(unit: str | None) -> int:
    if unit is None:
        return BY_SIZE
    if unit not in UNIT_POWERS:
        raise InputError(f"the unit must be s, ms, us or ns; not {unit!r}")
    return UNIT_POWERS[unit]


def power_by_size(whole_digits: int) -> int:
    """From 1e11 up a number is milliseconds, from 1e14 microseconds, from 1e17 nanoseconds."""
    return 9 if whole_digits <= 11 else 6 if whole_digits <= 14 else 3 if whole_digits <= 17 else 0


def parse_time(text: str, power: int) -> int:
    """The time in nanoseconds, with halves rounded away from zero."""
    if number := NUMBER.fullmatch(text):
        sign, whole, fraction, exponent = number.groups()
        digits = (whole + fraction).lstrip("0")
        whole_digits = len(digits) - len(fraction) + int(exponent or 0)
        kept = whole_digits + (power_by_size(whole_digits) if power == BY_SIZE else power)
        nanoseconds = _rounded(digits, min(kept, 20)) * (-1 if sign == "-" else 1)
    elif date := ISO_8601.fullmatch(text):
        nanoseconds = _since_epoch(date)
    else:
        raise Rejection("bad_time", f"{excerpt(text)} is not a number or an ISO 8601 time")
    if abs(nanoseconds) > MAX_NANOSECONDS:
        raise Rejection("time_out_of_range", f"{excerpt(text)} is over {MAX_SECONDS:g} s from zero")
    return nanoseconds


def is_leap_second(minute: str | None, second: str | None) -> bool:
    """Second 60 ends an hour of UTC, so a quarter of an hour in any zone. It is read as the next second 0."""
    return second == "60" and minute in ("14", "29", "44", "59")


def _rounded(digits: str, kept: int) -> int:
    """The number that the first `kept` digits make, rounded by the next."""
    return 0 if kept < 0 else (int(digits[: kept + 1].ljust(kept + 1, "0")) + 5) // 10


def _since_epoch(date: re.Match[str]) -> int:
    day, minute, second, fraction, zone = date.groups("")
    is_leap = is_leap_second(minute[3:], second[1:])
    try:
        moment = datetime.fromisoformat(
            f"{day}T{minute or '00:00'}{':59' if is_leap else second}{zone.upper() or 'Z'}"
        )
    except ValueError as error:
        raise Rejection("bad_time", f"{excerpt(date[0])} is not a time: {error}") from None
    return ((moment - EPOCH) // timedelta(seconds=1) + is_leap) * NANOSECONDS + _rounded(fraction, 9)


def parse_work(text: str, unit: str | None = None) -> float:
    """Seconds, from a number in this unit or text such as `120ms`. NaN where it is unknown."""
    if text.casefold() in _UNKNOWN_WORK:
        return math.nan
    try:
        seconds = (
            parse_time(text, UNIT_POWERS[unit or "s"]) / 1e9
            if NUMBER.fullmatch(text)
            else parse_duration(text)
        )
    except InputError:
        seconds = math.nan
    if not 0 <= seconds <= MAX_WORK:
        raise Rejection("bad_field", f"the work {excerpt(text)} is not a duration from 0 to {MAX_WORK:g} s")
    return seconds
