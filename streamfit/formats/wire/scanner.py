"""The compiled reader of wire lines: numbers, ISO 8601 times and flat JSON. It defers the rest to Python."""

from typing import NamedTuple

import numpy as np

from streamfit.events.work import MAX_WORK
from streamfit.formats.wire.protocol import MAX_NAME_BYTES
from streamfit.formats.wire.scanned_json import MARK, STREAM, TIME, WORK, JsonKeys, read_object, skip_blanks
from streamfit.formats.wire.scanned_times import DEFER, Bytes, read_iso, read_number
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, kernel

_NEWLINE, _COMMA, _MINUS, _BRACE = b"\n,-{"
_ENDS_FIELD = np.isin(np.arange(256), [*b"\n\r\t ,"])
# Names that collide more often than this go to Python, so no choice of names makes a scan quadratic.
_MAX_PROBES = 64


class Scan(NamedTuple):
    """One row for each line that was read, with its stream and mark as indices into `names`."""

    times: Integers
    streams: Codes
    marks: Codes
    fields: Codes  # indices into `grouping.FIELDS`
    names: list[str]  # the first is "", for an absent field
    deferred: list[list[int]]  # for each other line: the rows before it, its start and its end
    work: Floats  # NaN where a line has none


def scan(
    data: bytes, power: int, max_line_bytes: int, keys: JsonKeys | None = None, work_power: int = 9
) -> Scan:
    """Read whole lines; `data` must end with a newline. With no `keys` it reads only numbers as times."""
    if not data.endswith(b"\n"):
        raise ValueError("the scanner's loops stop only at a newline")
    try:
        return _scan(data, power, max_line_bytes, keys, work_power, highest_byte=255)
    except UnicodeDecodeError:
        # Some name is not UTF-8. Deferring every line that is not ASCII lets Python find which.
        return _scan(data, power, max_line_bytes, keys, work_power, highest_byte=127)


def _scan(
    data: bytes, power: int, max_line_bytes: int, keys: JsonKeys | None, work_power: int, highest_byte: int
) -> Scan:
    text = np.frombuffer(data, np.uint8)
    lines = int(np.count_nonzero(text == _NEWLINE))
    times, codes = np.empty(lines, np.int64), np.zeros((3, lines), np.int32)
    spans, deferred = np.empty((2 * lines + 1, 2), np.int64), np.empty((lines, 3), np.int64)
    work, room = (
        np.empty(lines),
        (spans, np.zeros(1 << (4 * lines).bit_length(), np.int32), np.empty((4, 2), np.int64)),
    )
    rows, names = _scan_lines(
        text, power, max_line_bytes, keys, work_power, highest_byte, times, work, codes, *room, deferred
    )
    texts = ["", *(data[start:end].decode() for start, end in spans[1:names].tolist())]
    streams, marks, fields = codes[:, :rows]
    return Scan(times[:rows], streams, marks, fields, texts, deferred[: lines - rows].tolist(), work[:rows])


@inlined
def _read_names(text: Bytes, at: int, highest_byte: int, places: Integers) -> int:
    """The stream and mark after a plain line's time. Returns their end, or DEFER."""
    if not _ENDS_FIELD[text[at]]:
        return DEFER
    for role in range(STREAM, MARK + 1):
        if text[at] == _NEWLINE:
            break
        at = skip_blanks(text, at)
        places[role, 0] = at = skip_blanks(text, at + 1) if text[at] == _COMMA else at
        while not _ENDS_FIELD[text[np.uint64(at)]]:
            if text[np.uint64(at)] > highest_byte:
                return DEFER
            at += 1
        places[role, 1] = at
    return at


@inlined
def _slot_of(text: Bytes, first: int, last: int, spans: Integers, slots: Codes) -> int:
    """Where this name is in the hash table, or should go; DEFER if it is not soon found."""
    digest = 0  # an FNV-style hash
    for at in range(first, last):
        digest = ((digest ^ text[np.uint64(at)]) * 16777619 + 1) & 0xFFFFFFFF
    # Mix the high bits into the low ones, which choose the slot.
    digest = (digest ^ digest >> 15) * 0x2C1B3C6D >> 20
    for probe in range(_MAX_PROBES):
        slot = (digest + probe) & (len(slots) - 1)
        code = np.uint32(slots[slot])
        if not code:
            return slot
        shift, at = spans[code, 0] - first, first
        if spans[code, 1] - shift == last:
            while at < last and text[np.uint64(at)] == text[np.uint64(at + shift)]:
                at += 1
        if at == last:
            return slot
    return DEFER


@kernel
def _scan_lines(
    text: Bytes,
    power: int,
    max_line_bytes: int,
    keys: JsonKeys | None,
    work_power: int,
    highest_byte: int,
    times: Integers,
    work: Floats,
    codes: Codes,
    spans: Integers,
    slots: Codes,
    places: Integers,
    deferred: Integers,
) -> tuple[int, int]:
    """Fill the arrays, and return the numbers of rows and of names.

    `codes` has each row's stream and mark as indices into `spans`, which has the start and end in `text` of
    each distinct name, and then its field. `slots` is a hash table of those indices, with linear probing. A
    line whose names have a byte above `highest_byte` is deferred.
    """
    rows, names, others, start = 0, 1, 0, 0
    while start < len(text):
        first = at = skip_blanks(text, start)
        places[STREAM, 0] = places[STREAM, 1] = places[MARK, 0] = places[MARK, 1] = field = 0
        is_json, places[WORK, 1], work[rows] = False, 0, np.nan
        if keys is not None and text[first] == _BRACE:
            (at, field), is_json = read_object(text, first, keys, highest_byte, places), True
            first = first if at == DEFER else places[TIME, 0]
        if keys is not None and first + 7 < len(text) and text[first + 4] == text[first + 7] == _MINUS:
            time, time_end = read_iso(text, first)
        else:
            time, time_end = read_number(text, first, power)
        if time_end == DEFER or (is_json and time_end != places[TIME, 1]):
            at = DEFER
        elif not is_json:
            at = _read_names(text, time_end, highest_byte, places)
        elif places[WORK, 1]:
            length, work_end = read_number(text, places[WORK, 0], work_power)
            work[rows] = length / 1e9
            at = at if work_end == places[WORK, 1] and 0 <= work[rows] <= MAX_WORK else DEFER
        for role in range(STREAM, MARK + 1):
            first, last, code = places[role, 0], places[role, 1], 0
            if at != DEFER and last > first:
                slot = _slot_of(text, first, last, spans, slots) if last - first <= MAX_NAME_BYTES else DEFER
                if slot == DEFER:
                    at = DEFER
                    break
                if not slots[slot]:
                    slots[slot], spans[names, 0], spans[names, 1] = names, first, last
                    names += 1
                code = slots[slot]
            codes[role - STREAM, rows] = code
        is_deferred = at == DEFER
        end = at = start if is_deferred else skip_blanks(text, at)
        while text[np.uint64(end)] != _NEWLINE:
            end += 1
        if is_deferred or at != end or end - start > max_line_bytes:
            deferred[others, 0], deferred[others, 1], deferred[others, 2] = rows, start, end
            others += 1
        else:
            times[rows], codes[2, rows] = time, field
            rows += 1
        start = end + 1
    return rows, names
