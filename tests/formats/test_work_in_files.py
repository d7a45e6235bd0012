"""Work in files and in wire lines."""

from itertools import islice, repeat
from pathlib import Path

import numpy as np
import pytest

from streamfit import InputError, read_events
from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions
from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import encode, encode_dated
from streamfit.service.kafka.repartition.batches import decode_batch, encode_batches, split_source

WORK = pytest.approx([0.12, np.nan, 2.5], nan_ok=True)
ACCESS = '10.0.0.1 - - [09/Mar/2024:10:00:0{} +0000] "GET / HTTP/1.1" 200 5 "-" "{}" {}\n'


@pytest.fixture
def file_of(tmp_path):
    def write(text, name="events"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,took_ms\n1,120\n2,\n3,2500\n", {"work_column": "took_ms"}),
        ("request_time,time\n120,1\n-,2\n2500,3\n", {"work_column": "request_time", "work_unit": "ms"}),
        ("time,took\n3,2.5s\n1,120ms\n2,NA\n", {"work_column": 2}),
        ("time;took\n1;0,12\n2;\n3;2,5\n", {"work_column": "took"}),
        ('{"ts":1,"r":{"ms":120}}\n{"ts":2}\n{"ts":3,"r":{"ms":2500}}\n', {"work_column": "r.ms"}),
        ('{"time":1,"work":0.12}\n{"time":[2,3],"work":[null,2.5]}\n', {}),
        ('{"time":1,"work":0.12}\n{"time":[2,3],"work":[null,2.5]}\n', {"work_column": "work"}),
        ("".join(map(ACCESS.format, "123", ["a", "b c", "d"], ["0.120", "-", "2.500"])), {"work_column": -1}),
        ("".join(map(ACCESS.format, "123", "abc", ["rt=0.120", "", "rt=2.500"])), {"work_column": "rt"}),
    ],
)
def test_work_is_read_with_its_unit(file_of, text, options):
    assert read_events(file_of(text), **options).work == WORK
    batches = read_stamps(file_of(text), ReadOptions(**options))
    assert Stamps.concatenate([stamps for _, stamps in batches]).work == WORK


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,work\n1,1\n2,-3\n", {"work_column": "work"}, "line 3: the work '-3'"),
        ("time,work\n1,1\n2,slow\n", {"work_column": "work"}, "line 3: the work 'slow'"),
        ("time,took\n1,1\n2,1\n", {"stamped": "end"}, "--work-column"),
        ("1\n2\n", {"stamped": "end"}, "--work-column"),
        ("time,work\n1,\n2,\n", {"work_column": "work"}, "no event has its work"),
        ("time,took_min\n1,1\n2,1\n", {"work_column": 2}, "--work-unit"),
        ("1,1\n2,1\n", {"work_column": 2, "values": "gaps"}, "not with gaps"),
    ],
)
def test_work_that_cannot_be_read_is_refused(file_of, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(file_of(text), **options)


def test_the_ends_in_files_become_exactly_the_arrivals(file_of):
    random = np.random.default_rng(0)
    arrivals, work = random.exponential(1, 40_000).cumsum().round(6), random.lognormal(2, 2, 40_000).round(6)
    rows = [f"{arrivals[row] + work[row]:.6f},{work[row]:.6f}\n" for row in np.argsort(arrivals + work)]
    halves = [file_of("".join(["time,work\n", *rows[half::2]]), str(half)) for half in (0, 1)]
    for files in (file_of("".join(["time,work\n", *rows])), halves):
        batches = read_stamps(files, ReadOptions(stamped="end"), clock_faults=False)
        stamps = Stamps.concatenate([stamps for _, stamps in batches])
        np.testing.assert_allclose(stamps.times / 1e9, arrivals, rtol=0, atol=1e-8)
        np.testing.assert_allclose(stamps.work, work)
        events = read_events(files, stamped="end", clock_faults=False)
        np.testing.assert_allclose(events.gaps, np.diff(arrivals), atol=1e-8)


def test_a_pipe_of_ends_loses_nothing():
    work = np.random.default_rng(0).exponential(5, 2000)
    lines = [b"time,work\n", *(b"%d.5,%.3f\n" % pair for pair in enumerate(work))]
    batches = list(read_stamps(iter(lines), ReadOptions(stamped="end")))
    times = np.concatenate([stamps.times for _, stamps in batches])
    assert len(batches) > 100
    assert len(times) == len(work)
    assert (np.diff(times) >= 0).all()


def test_an_endless_log_without_the_field_is_refused():
    lines = repeat(ACCESS.format(1, "a", "rt=1").encode() * 100)
    with pytest.raises(InputError, match="no event has its work"):
        list(islice(read_stamps(lines, ReadOptions(work_column="took")), 1000))


def work_on_the_wire(data, **options):
    parsed = WireParser(**options).feed(data)
    assert not parsed.rejected
    return Stamps.concatenate([stamps for _, stamps in parsed.batches]).work


def test_work_on_the_wire_is_in_seconds_or_the_declared_unit():
    assert work_on_the_wire(b'{"time":1,"work":12e-2}\n2\n{"work":"2.5s","time":3}\n', unit="ms") == WORK
    lines = b'#streamfit read unit=ms\n{"time":1,"work":120}\n{"time":[2,3],"work":[null,2500]}\n'
    assert work_on_the_wire(lines) == WORK
    assert work_on_the_wire(b'{"time":[1,2],"work":3}\n').tolist() == [3, 3]
    assert work_on_the_wire(b'{"time":1}\n') is None


@pytest.mark.parametrize("work", [b"-1", b"1e9", b"true", b'"slow"', b"[1,2]", b"{}"])
def test_a_line_with_bad_work_is_rejected(work):
    assert WireParser().feed(b'{"time":1,"work":%b}\n' % work).rejected == {"bad_field": 1}


@pytest.mark.parametrize("stream", [None, "s"])
def test_another_programs_work_is_read_at_its_field(stream):
    lines = b'{"t":1,"s":"a","r.ms":120}\n{"t":2,"s":"a","work":9}\n{"t":3,"s":"a","r":{"ms":2500}}\n'
    assert work_on_the_wire(lines, fields=JsonFields("t", stream, "r.ms", "ms")) == WORK


def test_work_survives_sending_and_repartitioning():
    stamps = Stamps.from_arrays([1, 2, 3], ["a", "b", "a"]).with_work([0.12, np.nan, 2.5]).broken_at([1])
    assert work_on_the_wire(encode("s", stamps), fields=JsonFields("t", None, "w", "ms")) == WORK
    assert work_on_the_wire(encode_dated("s", stamps)) == WORK
    (value,) = encode_batches(0, stamps)
    assert value.startswith(b"streamfit.batch/2 ")  # which a daemon that would lose the work refuses
    decoded = decode_batch(split_source(value)[1])
    assert (decoded.work, decoded.breaks.tolist()) == (WORK, [False, True, False])


def test_the_sample_of_a_batch_with_work_opens():
    source, body = split_source((Path(__file__).parents[1] / "samples" / "batch-2.bin").read_bytes())
    batch = decode_batch(body)
    assert (source, batch.times.tolist(), batch.work) == (0, [10**9, 2 * 10**9, 3 * 10**9], WORK)
