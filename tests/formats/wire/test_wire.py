import json
import re
import tracemalloc
from collections import Counter, defaultdict
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfit import InputError
from streamfit.events.stamps import Stamps
from streamfit.formats.times import BY_SIZE
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.scanner import scan
from streamfit.formats.wire.writer import encode

LIMIT = 9_200_000_000 * 10**9


def rows_of(stamps):
    marks = [""] * len(stamps) if stamps.marks is None else [stamps.labels[code] for code in stamps.marks]
    breaks = [False] * len(stamps) if stamps.breaks is None else stamps.breaks.tolist()
    return list(zip(stamps.times.tolist(), marks, breaks, strict=True))


def parse(*pieces, **options):
    parser, events, rejected = WireParser(**options), defaultdict(list), Counter()
    for parsed in [*map(parser.feed, pieces), parser.finish()]:
        rejected.update(parsed.rejected)
        for stream, stamps in parsed.batches:
            events[stream] += rows_of(stamps)
    return dict(events), dict(rejected)


def split(data, cuts):
    edges = sorted(cut % (len(data) + 1) for cut in cuts)
    return [data[start:end] for start, end in zip([0, *edges], [*edges, len(data)], strict=True)]


def reference(data, unit):
    """Plain numeric lines, read with fractions and none of the parser's code."""
    events, rejected = defaultdict(list), 0
    for line in data.split(b"\n"):
        if not (line := line.strip(b" \t\r")) or line.startswith(b"#"):
            continue
        try:
            time, *names = re.split(r"[ \t\r]*,[ \t\r]*|[ \t\r]+", line.decode())
        except UnicodeDecodeError:
            time, names = "", []
        if len(names) > 2 or not re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,4})?", time):
            rejected += 1
            continue
        size = abs(Fraction(Decimal(time)))
        name = unit or ["s", "ms", "us", "ns"][sum(size >= 10**power for power in (11, 14, 17))]
        nanoseconds = int(size * {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[name] + Fraction(1, 2))
        if nanoseconds > LIMIT:
            rejected += 1
            continue
        stream, mark = [*names, "", ""][:2]
        events[stream or "default"].append((-nanoseconds if time[0] == "-" else nanoseconds, mark, False))
    return dict(events), rejected


numbers = st.builds(
    "{}{}{}{}".format,
    st.sampled_from(["", "", "-", "+"]),
    st.text("01459", max_size=20),
    st.just("") | st.text("01459", max_size=14).map(".{}".format),
    st.sampled_from(["", "", "", "e3", "E-12", "e+09", "e", "e9999", "e-9999", "e00001"]),
).map(str.encode)
separators = st.sampled_from([b" ", b"\t", b",", b" , ", b"  ", b",,", b"\r"])
names = st.sampled_from([b"a", b"b", b"ab", b"default", b"1", b"?", "é".encode(), b"\xff", b"\0", b"#"])
plain_lines = st.builds(
    lambda lead, time, fields, end: lead + time + b"".join(map(b"".join, fields)) + end,
    st.sampled_from([b"", b"", b" ", b"#"]),
    numbers,
    st.lists(st.tuples(separators, names), max_size=3),
    st.sampled_from([b"", b"", b"\r", b" ", b","]),
)
other_lines = st.binary(max_size=90) | st.sampled_from(
    [b'{"time": [1, 2], "stream": "a", "state": [0, 1], "break": true}', b"2024-01-01 00:00:00Z a b"]
)
cuts = st.lists(st.integers(0, 1000), max_size=6)


@settings(max_examples=400)
@given(st.lists(plain_lines, max_size=8), cuts, st.sampled_from([None, None, "s", "ms", "us", "ns"]))
def test_any_split_agrees_with_the_reference(lines, cuts, unit):
    data = b"\n".join(lines)
    events, rejected = parse(*split(data, cuts), unit=unit)
    assert (events, sum(rejected.values())) == reference(data, unit)


@given(st.lists(plain_lines | other_lines, max_size=8), st.integers(1, 100))
def test_byte_by_byte_equals_all_at_once(lines, limit):
    data = b"\n".join(lines)
    assert parse(*split(data, range(len(data))), max_line_bytes=limit) == parse(data, max_line_bytes=limit)


@pytest.mark.parametrize(
    ("text", "nanoseconds"),
    [
        ("1700000000000000001", 1700000000000000001),
        ("1700000000000001", 1700000000000001000),
        ("1700000000001.5", 1700000000001500000),
        ("1700000000.000000001", 1700000000000000001),
        ("1e11", 10**17),
        ("1e-3", 10**6),
        ("-0.0000000005", -1),
        ("9200000000", LIMIT),
        ("2023-11-14T22:13:20.000000001Z", 1700000000000000001),
        ("2023-11-14 23:13:20.5+01:00", 1700000000500000000),
        ("1969-12-31T23:59:59.25", -750000000),
        ("1970-01-02", 86400 * 10**9),
    ],
)
def test_times_are_exact_in_plain_and_json_lines(text, nanoseconds):
    value = json.dumps(text) if text[4:5] == "-" else text
    data = f'{text} a\n{{"time": {value}, "stream": "a"}}'.encode()
    assert parse(data) == ({"a": [(nanoseconds, "", False)] * 2}, {})


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"nan", "bad_time"),
        (b"inf a", "bad_time"),
        (b"2023-02-30T00:00:00Z", "bad_time"),
        (b'{"time": NaN}', "bad_time"),
        (b'{"time": true}', "bad_time"),
        (b"99999999999", "time_out_of_range"),
        (b"9" * 5000, "time_out_of_range"),
        (b"1 a b c", "too_many_fields"),
        (b"1 \xff", "not_utf8"),
        (b'{"time": 1, "stream": "\\ud800"}', "not_utf8"),
        (b"1 " + b"a" * 257, "name_too_long"),
        (b"1" + b" " * 70_000, "line_too_long"),
        (b'{"time": 1', "bad_json"),
        (b"[1]", "bad_json"),
        (b'{"time":' + b"[" * 50_000, "too_deep"),
        (b'{"time": [1, 2], "state": [1]}', "bad_field"),
        (b'{"time": 1, "state": 1, "size": 2}', "bad_field"),
        (b'{"time": 1, "break": "yes"}', "bad_field"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_bad_line_is_counted_and_its_neighbours_are_read(line, reason):
    parsed = WireParser().feed("1 é\n".encode() + line + "\n2 é\n".encode())
    assert [(stream, len(stamps)) for stream, stamps in parsed.batches] == [("é", 2)]
    assert parsed.rejected == {reason: 1}
    assert 0 < len(parsed.examples[reason]) <= 80
    assert parsed.first_error.startswith("line 2: ")


def test_an_endless_line_takes_bounded_memory():
    parser, piece = WireParser(), b"1" * 50_000
    tracemalloc.start()
    rejected = sum((Counter(parser.feed(piece).rejected) for _ in range(1000)), Counter())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rejected == {"line_too_long": 1}
    assert peak < 1 << 20
    assert parser.feed(b"1\n2\n").batches[0][1].times.tolist() == [2 * 10**9]


def test_json_and_plain_lines_keep_their_order_and_fields():
    data = b'1 a x\n{"time": [2, 3], "stream": "a", "state": [1.0, "?"], "break": true, "x": {}}\n4 a\n'
    assert [(stamps.field, rows_of(stamps)) for _, stamps in WireParser("ns").feed(data).batches] == [
        ("mark", [(1, "x", False)]),
        ("state", [(2, "1", True), (3, "?", False)]),
        ("mark", [(4, "", False)]),
    ]


def test_finish_reads_the_last_line_and_leaves_the_parser_usable():
    parser = WireParser(max_line_bytes=8)
    assert parser.feed(b"123456789").rejected == {"line_too_long": 1}
    assert parser.finish().batches == []
    assert parser.feed(b"1", "key").batches == []
    assert [stream for stream, _ in parser.finish("key").batches] == ["key"]


def test_interleaved_streams_stay_in_compiled_code_and_get_only_their_own_labels():
    data = b"".join(b"%d s%d m%d\n" % (row, row % 1000, row % 2000) for row in range(10_000))
    assert scan(data, BY_SIZE, 100).deferred == []
    batches = dict(WireParser().feed(data).batches)
    assert len(batches) == 1000
    assert batches["s7"].labels == ("m7", "m1007")
    assert batches["s7"].times.tolist() == [row * 10**9 for row in range(7, 10_000, 1000)]


texts = st.text(st.sampled_from('ab1 ,"\\\n\r\0é#{?\u2028'), max_size=4)


@settings(max_examples=200)
@given(
    texts.filter(bool),
    st.lists(st.tuples(st.integers(-LIMIT, LIMIT), st.integers(0, 2), st.booleans()), min_size=1, max_size=6),
    st.none() | st.tuples(texts, texts, texts),
    st.sampled_from(["mark", "state", "size", "count"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_encoded_events_read_back_exactly(stream, rows, labels, field, flags):
    broken, as_json, arrays = flags
    times, marks, breaks = map(np.array, zip(*rows, strict=True))
    stamps = Stamps(times, labels and marks.astype(np.int32), labels or (), field, breaks if broken else None)
    assert parse(encode(stream, stamps, as_json=as_json, arrays=arrays)) == ({stream: rows_of(stamps)}, {})


def test_long_batches_are_encoded_within_the_line_limit():
    name = "\1" * 256
    stamps = Stamps(np.arange(5000) - LIMIT, np.zeros(5000, np.int32), (name,), "size")
    assert parse(encode(name, stamps)) == ({name: rows_of(stamps)}, {})


@pytest.mark.parametrize("stream", ["", "a" * 257])
def test_a_name_that_would_not_read_back_is_refused(stream):
    with pytest.raises(InputError, match="name"):
        encode(stream, Stamps(np.arange(2)))
