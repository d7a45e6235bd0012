"""The compiled reader of plain numeric lines. Any other line is deferred to `lines.parse_line`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.formats.times import BY_SIZE, power_by_size
from streamfit.formats.wire.protocol import MAX_NAME_BYTES
from streamfit.support.arrays import Codes, Integers
from streamfit.support.compiling import inlined, kernel

Bytes = NDArray[np.uint8]

_NEWLINE, _RETURN, _TAB, _SPACE, _COMMA, _PLUS, _MINUS, _POINT, _ZERO = b"\n\r\t ,+-.0"
_SMALL_E, _CAPITAL_E = b"eE"
# Stands for the end of a number that the scanner leaves to Python.
_DEFER = -1
# Names that collide more often than this go to Python, so no choice of names makes a scan quadratic.
_MAX_PROBES = 64


class Scan(NamedTuple):
    """One row for each line that was read, with its stream and mark as indices into `names`."""

    times: Integers
    streams: Codes
    marks: Codes
    names: list[str]  # the first is "", for an absent field
    deferred: list[list[int]]  # for each other line: the rows before it, its start and its end


def scan(data: bytes, power: int, max_line_bytes: int) -> Scan:
    """Read whole lines; `data` must end with a newline."""
    if not data.endswith(b"\n"):
        raise ValueError("the scanner's loops stop only at a newline")
    try:
        return _scan(data, power, max_line_bytes, highest_byte=255)
    except UnicodeDecodeError:
        # Some name is not UTF-8. Deferring every line that is not ASCII lets Python find which.
        return _scan(data, power, max_line_bytes, highest_byte=127)


def _scan(data: bytes, power: int, max_line_bytes: int, highest_byte: int) -> Scan:
    text = np.frombuffer(data, np.uint8)
    lines = int(np.count_nonzero(text == _NEWLINE))
    times, codes = np.empty(lines, np.int64), np.empty((2, lines), np.int32)
    spans, deferred = np.empty((2 * lines + 1, 2), np.int64), np.empty((lines, 3), np.int64)
    slots = np.zeros(1 << (4 * lines).bit_length(), np.int32)
    rows, names = _scan_lines(text, power, max_line_bytes, highest_byte, times, codes, spans, slots, deferred)
    texts = ["", *(data[start:end].decode() for start, end in spans[1:names].tolist())]
    return Scan(times[:rows], codes[0, :rows], codes[1, :rows], texts, deferred[: lines - rows].tolist())


_power_by_size = inlined(power_by_size)


@inlined
def _skip_blanks(text: Bytes, at: int) -> int:
    while text[at] == _SPACE or text[at] == _TAB or text[at] == _RETURN:
        at += 1
    return at


@inlined
def _skip_digits(text: Bytes, at: int) -> int:
    # Unsigned indices need no wraparound test, and an unsigned difference makes two comparisons one.
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        at += 1
    return at


@inlined
def _append_digits(value: int, text: Bytes, start: int, end: int) -> int:
    for place in range(start, end):
        value = 10 * value + text[np.uint64(place)] - _ZERO
    return value


@inlined
def _ends_field(byte: int) -> bool:
    return byte <= _COMMA and byte in (_NEWLINE, _SPACE, _COMMA, _TAB, _RETURN)


@inlined
def _read_time(text: Bytes, at: int, power: int) -> tuple[int, int]:
    """The nanoseconds that `times.parse_time` gives and where the number ends, or _DEFER for the end."""
    sign = -1 if text[at] == _MINUS else 1
    first = at + 1 if text[at] == _MINUS or text[at] == _PLUS else at
    point = _skip_digits(text, first)
    last = end = _skip_digits(text, point + 1) if text[point] == _POINT else point
    if point == first and last <= point + 1:
        return 0, _DEFER
    exponent = 0
    if text[last] == _SMALL_E or text[last] == _CAPITAL_E:
        digits = last + 2 if text[last + 1] == _MINUS or text[last + 1] == _PLUS else last + 1
        end = _skip_digits(text, digits)
        if not 1 <= end - digits <= 4:
            return 0, _DEFER
        exponent = _append_digits(exponent, text, digits, end) * (-1 if text[last + 1] == _MINUS else 1)
    while first < last and (text[first] == _ZERO or text[first] == _POINT):
        first += 1
    whole_digits = point - first + (first > point) + exponent
    kept = whole_digits + (_power_by_size(whole_digits) if power == BY_SIZE else power)
    if kept > 19 or not _ends_field(text[end]):
        return 0, _DEFER
    if kept == 19 and first < last and text[first] == _ZERO + 9:
        return 0, _DEFER  # near the limit, and perhaps past what 64 bits hold
    # The kept digits lie before the point, after it, and beyond the last one written.
    before = min(max(point - first, 0), max(kept, 0))
    value, first = _append_digits(0, text, first, first + before), first + before
    first += first == point
    after = min(max(last - first, 0), max(kept - before, 0))
    value, first = _append_digits(value, text, first, first + after), first + after
    for _ in range(kept - before - after):
        value *= 10
    if kept >= 0 and first < last and text[first] >= _ZERO + 5:
        value += 1
    return sign * value, end


@kernel
def _scan_lines(
    text: Bytes,
    power: int,
    max_line_bytes: int,
    highest_byte: int,
    times: Integers,
    codes: Codes,
    spans: Integers,
    slots: Codes,
    deferred: Integers,
) -> tuple[int, int]:
    """Fill the arrays, and return the numbers of rows and of names.

    `codes` has each row's stream and mark as indices into `spans`, which has the start and end in `text` of
    each distinct name. `slots` is a hash table of those indices, with linear probing. A line whose names
    have a byte above `highest_byte` is deferred.
    """
    rows, names, deferred_count, start = 0, 1, 0, 0
    while start < len(text):
        time, at = _read_time(text, _skip_blanks(text, start), power)
        accepted = at != _DEFER
        at = max(at, start)
        for field in range(2):
            codes[field, rows] = 0
            if not accepted or text[at] == _NEWLINE:
                continue
            at = _skip_blanks(text, at)
            first = at = _skip_blanks(text, at + 1) if text[at] == _COMMA else at
            digest = 0  # an FNV-style hash of the name
            while not _ends_field(text[at]):
                accepted &= text[at] <= highest_byte
                digest = ((digest ^ text[at]) * 16777619 + 1) & 0xFFFFFFFF
                at += 1
            accepted &= at - first <= MAX_NAME_BYTES
            if not accepted or at == first:
                continue
            # Mix the high bits into the low ones, which choose the slot.
            accepted, digest = False, (digest ^ digest >> 15) * 0x2C1B3C6D >> 20
            for probe in range(_MAX_PROBES):
                slot = (digest + probe) & (len(slots) - 1)
                if not slots[slot]:
                    slots[slot], spans[names, 0], spans[names, 1] = names, first, at
                    names += 1
                code = slots[slot]
                known, place = spans[code, 0], first
                if spans[code, 1] - known == at - first:
                    while place < at and text[place] == text[known + place - first]:
                        place += 1
                if place == at:
                    accepted, codes[field, rows] = True, code
                    break
        end = at = _skip_blanks(text, at)
        while text[end] != _NEWLINE:
            end += 1
        if accepted and at == end and end - start <= max_line_bytes:
            times[rows] = time
            rows += 1
        else:
            deferred[deferred_count, 0], deferred[deferred_count, 1], deferred[deferred_count, 2] = (
                rows,
                start,
                end,
            )
            deferred_count += 1
        start = end + 1
    return rows, names
