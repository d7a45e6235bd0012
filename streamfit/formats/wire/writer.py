"""Writing events as wire lines that read back to the nanosecond."""

import re

import numpy as np
import orjson

from streamfit.events.stamps import MAX_SECONDS, Stamps
from streamfit.formats.times import MAX_NANOSECONDS
from streamfit.formats.wire.lines import check_name
from streamfit.formats.wire.protocol import DEFAULT_STREAM, MAX_LINE_BYTES
from streamfit.formats.wire.scanned_times import Bytes
from streamfit.support.arrays import Codes, Integers
from streamfit.support.compiling import kernel
from streamfit.support.errors import InputError

_SEPARATORS = re.compile(r"[\s,]")
_MINUS, _POINT, _ZERO = b"-.0"
_TIME_BYTES = len("-9200000000.000000000")
_WORK_BYTES = len("0.000012345678901234567,")
# What a JSON line may need for its keys and a stream's name with every byte escaped.
_JSON_OVERHEAD = 2048


def encode(stream: str, stamps: Stamps, *, as_json: bool = False, arrays: bool = True) -> bytes:
    """Plain lines where they can say everything, else JSON: many events a line if `arrays`, or one.

    Times are written as seconds. Every time in range is below 1e11 s, so none is taken for another unit.
    """
    if not stream:
        raise InputError("a stream's name cannot be empty")
    names = [check_name(name) for name in (stream, *stamps.labels)]
    if not len(stamps):
        return b""
    if stamps.times.min() < -MAX_NANOSECONDS or stamps.times.max() > MAX_NANOSECONDS:
        raise InputError(f"times must be within {MAX_SECONDS:g} s of zero")
    if (
        as_json
        or stamps.work is not None
        or any(map(_SEPARATORS.search, names))
        or (stamps.marks is not None and stamps.field in ("size", "count"))
        or (stamps.breaks is not None and stamps.breaks.any())
    ):
        return _json_arrays(stream, stamps) if arrays else _json_events(stream, stamps)
    if stamps.marks is None:
        return _lines(stamps.times, None, ["\n" if stream == DEFAULT_STREAM else f" {stream}\n"])
    return _lines(stamps.times, stamps.marks, [f" {stream} {mark}".rstrip() + "\n" for mark in stamps.labels])


def encode_dated(stream: str, stamps: Stamps) -> bytes:
    """As `encode`, with ISO 8601 times. They are slower to read, but no daemon's unit can change them."""
    lines = encode(stream, stamps, arrays=False).split(b"\n")[:-1]
    dates = np.datetime_as_string(stamps.times.astype("datetime64[ns]")).astype("S").tolist()
    return b"".join(
        b'{"time":"%b",%b\n' % (date, line.partition(b",")[2])
        if line.startswith(b"{")
        else b"%b %b\n" % (date, line.partition(b" ")[2])
        for date, line in zip(dates, lines, strict=True)
    )


def _json_marks(stamps: Stamps) -> list[bytes]:
    def is_number(label: str) -> bool:
        return stamps.field in ("size", "count") and re.fullmatch("0|[1-9][0-9]*", label) is not None

    return [label.encode() if is_number(label) else orjson.dumps(label or None) for label in stamps.labels]


def _json_events(stream: str, stamps: Stamps) -> bytes:
    marks = [""] if stamps.marks is None else [f',"{stamps.field}":{m.decode()}' for m in _json_marks(stamps)]
    name = orjson.dumps(stream).decode()
    endings = [f',"stream":{name}{mark}{cut}}}\n' for cut in ("", ',"break":true') for mark in marks]
    codes = np.zeros(len(stamps), np.int32) if stamps.marks is None else stamps.marks
    if stamps.breaks is not None:
        codes = np.where(stamps.breaks, codes + len(marks), codes)
    lines = _lines(stamps.times, codes, endings).splitlines(True)
    if stamps.work is not None:
        works = map(orjson.dumps, stamps.work.tolist())
        lines = [b'%b,"work":%b}\n' % (line[:-2], work) for line, work in zip(lines, works, strict=True)]
    return b"".join(b'{"time":' + line for line in lines)


def _json_arrays(stream: str, stamps: Stamps) -> bytes:
    marks, name = _json_marks(stamps), orjson.dumps(stream)
    event_bytes = _TIME_BYTES + 2 + max(map(len, marks), default=0) + _WORK_BYTES * (stamps.work is not None)
    events_per_line = (MAX_LINE_BYTES - _JSON_OVERHEAD) // event_bytes
    break_rows = set() if stamps.breaks is None else set(np.flatnonzero(stamps.breaks).tolist())
    starts = sorted(break_rows.union(range(0, len(stamps), events_per_line)))
    parts = []
    for start, end in zip(starts, [*starts[1:], len(stamps)], strict=True):
        parts.append(b'{"time":[%b],"stream":%b' % (_lines(stamps.times[start:end], None, [","])[:-1], name))
        if stamps.marks is not None:
            values = b",".join(marks[code] for code in stamps.marks[start:end].tolist())
            parts.append(b',"%b":[%b]' % (stamps.field.encode(), values))
        if stamps.work is not None:  # NaN is written as null
            parts.append(b',"work":%b' % orjson.dumps(stamps.work[start:end].tolist()))
        parts.append(b',"break":true}\n' if start in break_rows else b"}\n")
    return b"".join(parts)


def _lines(times: Integers, codes: Codes | None, endings: list[str]) -> bytes:
    """Each time, followed by the ending that its code picks."""
    encoded = [ending.encode() for ending in endings]
    ending_codes = np.zeros(len(times), np.int32) if codes is None else np.array(codes, np.int32)
    sizes = np.array([len(ending) for ending in encoded])
    out = np.empty(_TIME_BYTES * len(times) + sizes[ending_codes].sum(), np.uint8)
    text, edges = np.frombuffer(b"".join(encoded), np.uint8), np.append(0, sizes.cumsum())
    return out[: _write_lines(np.array(times, np.int64), ending_codes, text, edges, out)].tobytes()


@kernel
def _write_lines(times: Integers, ending_codes: Codes, endings: Bytes, edges: Integers, out: Bytes) -> int:
    """Return the number of bytes written. Ending k is `endings[edges[k] : edges[k + 1]]`."""
    at = 0
    for row in range(len(times)):
        if times[row] < 0:
            out[at] = _MINUS
            at += 1
        value = abs(times[row])
        width, higher = len("0.000000000"), value // 10_000_000_000
        while higher:
            width, higher = width + 1, higher // 10
        for place in range(width):
            if place == 9:
                out[at + width - 1 - place] = _POINT
            else:
                out[at + width - 1 - place] = _ZERO + value % 10
                value //= 10
        at += width
        for source in range(edges[ending_codes[row]], edges[ending_codes[row] + 1]):
            out[at] = endings[source]
            at += 1
    return at
