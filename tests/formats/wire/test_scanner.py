"""Whatever the compiled scanner reads, it reads as Python does; and it leaves no usual line to Python."""

import json
import random
from datetime import datetime, timedelta

import pytest

from streamfit.formats.times import BY_SIZE
from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.grouping import FIELDS
from streamfit.formats.wire.lines import Line, parse_line
from streamfit.formats.wire.scanned_json import OWN_KEYS
from streamfit.formats.wire.scanner import scan

READERS = {
    "own": (OWN_KEYS, parse_line),
    "foreign": (JsonFields("time", "stream").keys(), JsonFields("time", "stream").parse_line),
    "time alone": (JsonFields("time").keys(), JsonFields("time").parse_line),
}
PIECES = [*(bytes([byte]) for byte in b'0123969 \t,:.-+"\\{}[]eETZzu\0\xff'), "é".encode(), b"", b"null"]


def usual_lines(draw):
    while True:
        moment = datetime.fromisoformat("1700-01-01") + timedelta(seconds=draw.uniform(0, 1.7e10))
        iso = moment.isoformat(draw.choice("Tt "), draw.choice(["seconds", "milliseconds", "microseconds"]))
        iso += draw.choice(["", "Z", "z", "+01:00", "-0930"])
        number = round(draw.uniform(0, 2e9), draw.randrange(8))
        yield f"{draw.choice([iso, number])}{draw.choice(' ,')}web-1{draw.choice(['', ' open'])}".encode()
        pairs = [("time", draw.choice([iso, number, str(number)])), ("stream", draw.choice(["é", "a b", 7]))]
        pairs += [(draw.choice(FIELDS), draw.choice(["up", 12]))][: draw.randrange(2)]
        pairs += [("path", draw.choice(['/"a"\\', -1.5e-9, None, True, False]))][: draw.randrange(2)]
        draw.shuffle(pairs)
        separators = draw.choice([None, (",", ":")])
        yield json.dumps(dict(pairs), separators=separators, ensure_ascii=False).encode()


def damaged(line, draw):
    for _ in range(draw.randrange(1, 3)):
        at = draw.randrange(len(line) + 1)
        line = (
            line[:at]
            + draw.choice([*PIECES, line[draw.randrange(len(line)) :][:12]])
            + line[at + draw.randrange(2) :]
        )
    return line


def compiled_share(lines, reader):
    keys, in_python = READERS[reader]
    found = scan(b"\n".join([*lines, b"", b"", b""]), BY_SIZE, 1000, keys)
    deferred = {row + index for index, (row, _, _) in enumerate(found.deferred)}
    read = [line for number, line in enumerate(lines) if number not in deferred]
    for line, time, stream, mark, field in zip(read, *found[:4], strict=True):
        expected = Line([time], [found.names[stream]], [found.names[mark]], [False], FIELDS[field])
        assert in_python(line, BY_SIZE) == expected, line
    return len(read) / len(lines)


@pytest.mark.parametrize("reader", READERS)
def test_usual_lines_are_all_compiled_and_damaged_ones_are_never_misread(reader):
    draw = random.Random(0)
    lines = [line for line, _ in zip(usual_lines(draw), range(30_000), strict=False)]
    assert compiled_share(lines, reader) == 1
    assert 0.1 < compiled_share([damaged(line, draw) for line in lines], reader) < 0.9


@pytest.mark.parametrize("year", [1900, 2000, 2023, 2024])
def test_only_days_of_the_calendar_are_read(year):
    lines = [b"%d-%02d-%02dT00:00:00Z" % (year, month, day) for month in range(14) for day in range(33)]
    assert round(compiled_share(lines, "own") * len(lines)) == (366 if year in (2000, 2024) else 365)
