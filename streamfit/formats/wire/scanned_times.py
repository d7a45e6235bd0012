"""Compiled readers of one time. Each gives the nanoseconds that `times.parse_time` would, and where the time
ends; or DEFER for its end, to leave an unusual one to Python. The text must end with a newline."""

import numpy as np
from numpy.typing import NDArray

from streamfit.formats.times import BY_SIZE, power_by_size
from streamfit.support.compiling import inlined

Bytes = NDArray[np.uint8]

DEFER = -1
_SPACE, _PLUS, _MINUS, _POINT, _COLON, _ZERO = b" +-.:0"
_SMALL_E, _SMALL_T, _SMALL_Z = b"etz"
# Setting this bit makes a capital letter small.
_SMALL = 32
# All times within these years fit 64 bits of nanoseconds.
_FIRST_YEAR, _LAST_YEAR = 1679, 2260
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LEAP_DAYS_BEFORE_1970 = 477

_power_by_size = inlined(power_by_size)


@inlined
def read_digits(value: int, text: Bytes, at: int) -> tuple[int, int]:
    """The value with the digits at this place appended, and their end."""
    # Unsigned indices need no wraparound test, and an unsigned difference makes two comparisons one.
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        value, at = 10 * value + text[np.uint64(at)] - _ZERO, at + 1
    return value, at


@inlined
def read_number(text: Bytes, at: int, power: int) -> tuple[int, int]:
    sign = -1 if text[at] == _MINUS else 1
    first = at + 1 if text[at] == _MINUS or text[at] == _PLUS else at
    value, point = read_digits(0, text, first)
    value, last = read_digits(value, text, point + 1) if text[point] == _POINT else (value, point)
    if point == first and last <= point + 1:
        return 0, DEFER
    end, exponent = last, 0
    if text[last] | _SMALL == _SMALL_E:
        digits = last + 2 if text[last + 1] == _MINUS or text[last + 1] == _PLUS else last + 1
        exponent, end = read_digits(exponent, text, digits)
        if not 1 <= end - digits <= 4:
            return 0, DEFER
        exponent *= -1 if text[last + 1] == _MINUS else 1
    while first < last and (text[first] == _ZERO or text[first] == _POINT):
        first += 1
    whole_digits = point - first + (first > point) + exponent
    kept = whole_digits + (_power_by_size(whole_digits) if power == BY_SIZE else power)
    if kept > 19 or (kept == 19 and first < last and text[first] == _ZERO + 9):
        return 0, DEFER  # near the limit, and perhaps past what 64 bits hold
    written = last - first - (first < point < last)
    if written > kept:
        # The value has digits below a nanosecond, and may have overflowed.
        value = 0
        for _ in range(kept):
            first += first == point
            value, first = 10 * value + text[first] - _ZERO, first + 1
        first += first == point
        value += kept >= 0 and first < last and text[first] >= _ZERO + 5
    for _ in range(kept - written):
        value *= 10
    return sign * value, end


@inlined
def _pair(text: Bytes, at: int) -> int:
    """Two digits, or else a number that is too large for any part of a date."""
    tens, units = np.uint8(text[np.uint64(at)] - _ZERO), np.uint8(text[np.uint64(at + 1)] - _ZERO)
    return int(10 * tens + units) if tens < 10 and units < 10 else 10_000


@inlined
def read_iso(text: Bytes, at: int) -> tuple[int, int]:
    """A date and a time of day with seconds."""
    if at + 19 >= len(text) or not (
        text[at + 4] == text[at + 7] == _MINUS and text[at + 13] == text[at + 16] == _COLON
    ):
        return 0, DEFER
    year, month, day = 100 * _pair(text, at) + _pair(text, at + 2), _pair(text, at + 5), _pair(text, at + 8)
    hour, minute, second = _pair(text, at + 11), _pair(text, at + 14), _pair(text, at + 17)
    is_joined = text[at + 10] | _SMALL == _SMALL_T or text[at + 10] == _SPACE
    if not (
        is_joined
        and _FIRST_YEAR <= year <= _LAST_YEAR
        and 1 <= month <= 12
        and hour < 24
        and max(minute, second) < 60
    ):
        return 0, DEFER
    has_leap_day = month == 2 and year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    if not 1 <= day <= _DAYS_BEFORE_MONTH[month] - _DAYS_BEFORE_MONTH[month - 1] + has_leap_day:
        return 0, DEFER
    past = year - (month <= 2)  # the last year whose February is over
    days = 365 * (year - 1970) + past // 4 - past // 100 + past // 400 - _LEAP_DAYS_BEFORE_1970
    seconds = ((days + _DAYS_BEFORE_MONTH[month - 1] + day - 1) * 24 + hour) * 3600 + minute * 60 + second
    end, fraction = at + 19, 0
    if text[end] == _POINT:
        fraction, end = read_digits(fraction, text, end + 1)
        if not 1 <= end - at - 20 <= 9:
            return 0, DEFER
        for _ in range(at + 29 - end):
            fraction *= 10
    if text[end] | _SMALL == _SMALL_Z:
        end += 1
    elif text[end] == _PLUS or text[end] == _MINUS:
        if end + 6 >= len(text):
            return 0, DEFER
        second_pair = end + 3 + (text[end + 3] == _COLON)
        hours, minutes = _pair(text, end + 1), _pair(text, second_pair)
        if hours >= 24 or minutes >= 60:
            return 0, DEFER
        seconds += (3600 * hours + 60 * minutes) * (1 if text[end] == _MINUS else -1)
        end = second_pair + 2
    return seconds * 1_000_000_000 + fraction, end
