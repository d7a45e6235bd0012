"""The compiled search for a time in each line, driven by a table of spellings."""

# Plain comparisons compile faster than tests for membership.
# ruff: noqa: SIM109

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.support.arrays import Integers
from streamfit.support.compiling import inlined, kernel

Bytes = NDArray[np.uint8]

# A spelling has one sign for each part:
#   Y y  a year of four or two digits       m d  a month or day of one or two digits   M D  of two
#   p q  a month and a day in either order  b    a month's name                        L    glog's level
#   T    a time of day, with any zone       K    one with no colons
#   E    a number since 1970                U    any number of seconds                 W    a word
#   -    one of - / .                       /    those or blanks                       _    a date's end
# A blank is any number of blanks, a comma is optional, and other signs stand for themselves.
# Of two that fit at one place the earlier wins.
DATED = (
    "Y-m-d_T", "Y-m-d_K", "Y-m-d W=T", "Y/b/d_T", "d/b/Y_T", "d-b-y_T", "b/d,/Y_T", "b d T Y", "b d T",
    "d b T", "p-q-Y_T", "p-q-y_T", "YMD_T", "YMD_K", "YMDK", "yMD T", "yMD K", "LMD T", "p-q T",
)  # fmt: skip
EPOCH_NUMBER, TIME_OF_DAY, UPTIME, SECONDS = "E", "T", "U]", "U"
SPELLINGS = (*DATED, EPOCH_NUMBER, TIME_OF_DAY, UPTIME, SECONDS)
# The columns of a scan. SPELLING is -1 for a line with no time. START and END count bytes within the line.
# ZONE is NO_ZONE, seconds east of Greenwich, or a name's letters as the bytes of a number from NAMED up.
SPELLING, START, END, YEAR, MONTH, DAY, SECOND, NANOSECOND, ZONE = range(9)
NO_ZONE, NAMED = -(1 << 20), 1 << 20
ANYWHERE = 1 << 30

_PROGRAMS = np.array([list(text.encode().ljust(16, b"\0")) for text in SPELLINGS], np.uint8)
_MONTHS = np.array(
    [int.from_bytes(name) for name in b"jan feb mar apr may jun jul aug sep oct nov dec".split()]
)
_UTC, _GMT = int.from_bytes(b"UTC"), int.from_bytes(b"GMT")
_NEWLINE, _TAB, _SPACE, _COMMA, _PLUS, _MINUS, _POINT, _SLASH, _COLON, _LOW_LINE, _BRACKET = b"\n\t ,+-./:_["
_Y, _SHORT_Y, _M, _SHORT_M, _D, _SHORT_D, _P, _Q, _B, _L, _T, _K, _E, _U, _Z, _A = b"YyMmDdpqbLTKEUZa"
_I, _W, _F = b"IWF"
_FAILED = -1


class Place(NamedTuple):
    """Where in a line its own time stands."""

    lead: bytes = b""  # what comes just before it
    least_words: int = 0  # before it
    most_words: int = ANYWHERE
    last_start: int = ANYWHERE
    may_be_indented: bool = True


def scan(text: str, spellings: tuple[str, ...], place: Place | None = None) -> Integers:
    """A row for each of the whole lines, with the first time that has one of the spellings at the place."""
    place = place or Place()
    # The padding lets the kernel look a few bytes past the last line.
    data = np.frombuffer(text.encode(errors="replace") + b"\0" * 8, np.uint8)
    ends = np.flatnonzero(data == _NEWLINE)
    found = np.empty((len(ends), ZONE + 1), np.int64)
    wanted = np.array([SPELLINGS.index(spelling) for spelling in spellings], np.int64)
    _scan_lines(data, ends, _PROGRAMS, wanted, np.frombuffer(place.lead, np.uint8), *place[1:], found)
    return found


@inlined
def _is_digit(byte: int) -> bool:
    return 48 <= byte <= 57


@inlined
def _is_letter(byte: int) -> bool:
    return 97 <= (byte | 32) <= 122


@inlined
def _is_blank(byte: int) -> bool:
    return byte == _SPACE or byte == _TAB


@inlined
def _number(text: Bytes, at: int, least: int, most: int) -> tuple[int, int]:
    """The value of up to `most` digits, or _FAILED if there are too few, and where they end."""
    value, end = 0, at
    while end - at < most and _is_digit(text[end]):
        value = value * 10 + int(text[end]) - 48
        end += 1
    return (value if end - at >= least else _FAILED), end


@inlined
def _fraction(text: Bytes, at: int) -> tuple[int, int]:
    """In nanoseconds, with where it ends."""
    sign = text[at]
    if sign != _POINT and sign != _COMMA and sign != _COLON:
        return 0, at
    value, end = _number(text, at + 1, 1, 9)
    digits = end - at - 1
    if digits == 0 or (sign == _COMMA and digits < 3):
        return 0, at
    # After a colon, milliseconds are a count, which some programs do not pad.
    for _ in range(9 - (max(digits, 3) if sign == _COLON else digits)):
        value *= 10
    while _is_digit(text[end]):
        end += 1
    return value, end


@inlined
def _zone(text: Bytes, at: int) -> tuple[int, int]:
    start = at + 1 if text[at] == _SPACE else at
    name, end = 0, start
    while end - start < 5 and 65 <= text[end] <= 90:
        name = name * 256 + int(text[end])
        end += 1
    if _is_letter(text[end]):
        return NO_ZONE, at
    is_utc = name == _Z or name == _UTC or name == _GMT
    if name and not is_utc:
        return (name if name >= NAMED else NO_ZONE), at
    if text[end] == _PLUS or text[end] == _MINUS:
        hours, middle = _number(text, end + 1, 1 if is_utc else 2, 2)
        minutes, last = _number(text, middle + 1 if text[middle] == _COLON else middle, 2, 2)
        # Hours alone after a blank may begin the message, unless PostgreSQL's process number follows.
        if minutes < 0 and (end == at or is_utc or text[middle + 1] == _BRACKET):
            minutes, last = 0, middle
        is_whole = not _is_digit(text[last]) and not _is_letter(text[last])
        if is_whole and 0 <= hours <= 14 and 0 <= minutes < 60 and minutes % 15 == 0:
            return (hours * 3600 + minutes * 60) * (1 if text[end] == _PLUS else -1), last
    return (0, end) if is_utc else (NO_ZONE, at)


@inlined
def _clock(text: Bytes, at: int, is_compact: bool, is_alone: bool) -> tuple[int, int, int]:
    """The second of the day or _FAILED, the nanosecond, and where they end."""
    least, step = (2, 0) if is_compact else (1, 1)
    hour, at = _number(text, at, least, 2)
    sign = text[at]
    if hour < 0 or not (
        is_compact or sign == _COLON or (not is_alone and (sign == _POINT or sign == _MINUS))
    ):
        return _FAILED, 0, at
    minute, at = _number(text, at + step, 2 if is_alone else least, 2)
    if minute < 0 or not (is_compact or text[at] == sign):
        return _FAILED, 0, at
    second, at = _number(text, at + step, 2 if is_alone else least, 2)
    nanosecond, end = _fraction(text, at)
    if is_compact and _is_digit(text[at]):
        nanosecond, end = _number(text, at, 3, 3)
        nanosecond *= 1_000_000
    if hour > 23 or minute > 59 or not 0 <= second <= 60 or nanosecond < 0 or _is_digit(text[end]):
        return _FAILED, 0, at
    half = end + 1 if text[end] == _SPACE else end
    if text[half] == 0xE2 and text[half + 1] == 0x80 and text[half + 2] == 0xAF:  # Java's narrow blank
        half += 3
    letter = text[half] | 32
    is_half = (letter == _A or letter == _P) and (text[half + 1] | 32) == _SHORT_M
    if is_half and hour <= 12 and not _is_letter(text[half + 2]) and not _is_digit(text[half + 2]):
        hour, end = hour % 12 + (12 if letter == _P else 0), half + 2
    return hour * 3600 + minute * 60 + second, nanosecond, end


@inlined
def _epoch(text: Bytes, at: int, is_any: bool) -> tuple[int, int, int]:
    """The second or _FAILED, the nanosecond, and where they end."""
    second, end = _number(text, at, 1, 10)
    nanosecond, last = _number(text, end, 0, 9)
    finer = last - end
    for _ in range(9 - finer):
        nanosecond *= 10
    if text[last] == _POINT and finer <= 3:
        fraction, last = _fraction(text, last)
        nanosecond += fraction // 1000 if finer else fraction
    # From 2001, or with a fraction from 1995, to 2039: other numbers are more likely something else.
    is_likely = (800_000_000 if last > end and not finer else 1_000_000_000) <= second < 2_200_000_000
    is_whole = finer % 3 == 0 and not _is_digit(text[last]) and not _is_letter(text[last])
    return (second if is_whole and (is_likely or (is_any and not finer)) else _FAILED), nanosecond, last


@inlined
def _match(text: Bytes, at: int, programs: Bytes, spelling: int, found: Integers, row: int) -> int:
    """Where the time that starts here ends, or _FAILED."""
    year = month = day = second = nanosecond = 0
    zone, step = NO_ZONE, 0
    while programs[spelling, step]:
        part, byte, value = programs[spelling, step], text[at], 0
        if part == _Y:
            year, at = _number(text, at, 4, 4)
            value = 0 if 1900 <= year <= 2200 and (step == 0 or not _is_digit(text[at])) else _FAILED
        elif part == _SHORT_Y:
            year, at = _number(text, at, 2, 2)
            value = year
        elif part == _M or part == _SHORT_M or part == _P:
            month, at = _number(text, at, 2 if part == _M else 1, 2)
            value = month if part == _P or 1 <= month <= 12 else _FAILED
        elif part == _D or part == _SHORT_D or part == _Q:
            day, at = _number(text, at, 2 if part == _D else 1, 2)
            value = day if 1 <= day <= 31 else _FAILED
        elif part == _B:
            name = (np.int64(byte) << 16 | np.int64(text[at + 1]) << 8 | np.int64(text[at + 2])) | 0x202020
            for index in range(12):
                if name == _MONTHS[index]:
                    month = index + 1
            value = month - 1
            while month and _is_letter(text[at]):
                at += 1
        elif part == _T or part == _K:
            second, nanosecond, at = _clock(text, at, part == _K, step == 0)
            value = second
            if second >= 0:
                zone, at = _zone(text, at)
                if zone >= NAMED and programs[spelling, step + 1]:  # the year follows the zone's name
                    at += 1
                    while _is_letter(text[at]):
                        at += 1
        elif part == _E or part == _U:
            second, nanosecond, at = _epoch(text, at, part == _U)
            value, zone = second, 0
        elif part == _W:
            while _is_letter(text[at]):
                at += 1
        elif part == _COMMA:
            at += int(byte == _COMMA)
        elif part == _L:
            value = 0 if byte == _I or byte == _W or byte == _E or byte == _F else _FAILED
            at += 1
        elif part == _LOW_LINE:
            start = at
            at += int(byte == _T or byte == _COLON or byte == _LOW_LINE or byte == _COMMA)
            while _is_blank(text[at]) or text[at] == _MINUS:
                at += 1
            value = at - start - 1
        elif (part == _MINUS or part == _SLASH) and _MINUS <= byte <= _SLASH:
            at += 1
        elif (part == _SPACE or part == _SLASH) and _is_blank(byte):
            while _is_blank(text[at]):
                at += 1
        else:
            value = 0 if byte == part else _FAILED
            at += 1
        if value < 0:
            return _FAILED
        step += 1
    found[row, YEAR], found[row, MONTH], found[row, DAY] = year, month, day
    found[row, SECOND], found[row, NANOSECOND], found[row, ZONE] = second, nanosecond, zone
    return at


@kernel
def _scan_lines(
    text: Bytes,
    ends: Integers,
    programs: Bytes,
    wanted: Integers,
    lead: Bytes,
    least_words: int,
    most_words: int,
    last_start: int,
    may_be_indented: bool,
    found: Integers,
) -> None:
    for row in range(len(ends)):
        start = ends[row - 1] + 1 if row else 0
        found[row, SPELLING] = _FAILED
        if _is_blank(text[start]) and not may_be_indented:
            continue
        words, byte = 0, _SPACE
        for at in range(start, min(ends[row], start + last_start + 1)):
            before, byte = byte, int(text[at])
            words += int(_is_blank(byte) and not _is_blank(before))
            if words > most_words or found[row, SPELLING] >= 0:
                break
            begins = (_is_digit(byte) or (_is_letter(byte) and not _is_letter(before))) and not _is_digit(
                before
            )
            first = at - len(lead)
            if not begins or words < least_words or first < start:
                continue
            for index in range(len(lead)):
                begins = begins and text[first + index] == lead[index]
            # A key is a whole word: "ts=" is not the end of "starts=".
            if not begins or (len(lead) > 1 and first > start and not _is_blank(text[first - 1])):
                continue
            for choice in range(len(wanted)):
                spelling = wanted[choice]
                part = programs[spelling, 0]
                is_number = part == _E or part == _U or part == _T
                if is_number and (
                    _is_letter(before) or before == _POINT or (part == _T and before == _COLON)
                ):
                    continue
                end = _match(text, at, programs, spelling, found, row)
                if end >= 0:
                    found[row, SPELLING], found[row, START], found[row, END] = (
                        spelling,
                        at - start,
                        end - start,
                    )
                    break
