"""QuB and DCPROGS records, and tables of dwells that are recognised unasked."""

import gzip
import struct

import numpy as np
import pytest
from dcio.analysis.bursts import extract_burst_intervals
from dcio.analysis.record import impose_resolution, set_periods
from dcio.formats import scn

import streamfit
from streamfit import InputError, Model, read_events
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps

NAN = np.nan
DWT = "Segment: 1 Dwells: 2\n\t1\t0.123456789012\n\t0\t2\n\nSegment: 2 Dwells: 1 Sampling(ms): 0.1\n2 3\n"
MODEL = Model.bivariate([[-1000, 1000], [500, -500]], ["1", "0"])
RECORDS = {
    "elic.scn": 24_296,
    "full-header.dwt": 265,
    "glycine-10uM-bursts.csv": 10_842,
    "glycine-10uM.csv": 15_742,
    "glycine-10uM.scn": 15_742,
    "short-header.dwt": 11_617,
    "two-segments.dwt": 1_722,
}


@pytest.fixture
def scn_bytes(tmp_path):
    def encoded(seconds=(1, 2, 3), amplitudes=(-5, 0, 7), flags=(0, 0, 0), **header):
        return scn.write(tmp_path / "written", seconds, amplitudes, flags, **header).read_bytes()

    return encoded


def states(events):
    return "".join(events.labels[mark] for mark in events.marks[:-1][events.observed])


def streamed(path):
    return Stamps.concatenate([stamps for _, stamps in read_stamps(path)])


@pytest.mark.parametrize(("name", "dwells"), RECORDS.items())
def test_each_real_record_opens_fits_and_streams(data_dir, name, dwells):
    events = read_events(path := data_dir / "ion" / name)
    assert len(events) == dwells
    assert np.array_equal(events.gaps, read_events(path, values="dwells").gaps, equal_nan=True)
    assert np.array_equal(streamed(path).times, stamps_of(events).times)
    assert sorted(set(streamfit.fit(events, phases=1).model.labels)) == ["0", "1"]


def test_the_scn_file_and_its_table_are_one_record(data_dir):
    binary, table = (read_events(data_dir / "ion" / f"glycine-10uM.{end}") for end in ("scn", "csv"))
    assert states(binary) == states(table)
    np.testing.assert_allclose(binary.gaps, table.gaps, rtol=1e-7)  # the table has eight digits
    assert "43 unusable" in binary.notes[-1]
    assert "43 unusable" in table.notes[-1]


def test_bursts_are_those_of_dcio(data_dir):
    path = data_dir / "ion" / "glycine-10uM.scn"
    ours = streamfit.score(
        MODEL, read_events(path), dead_time="30us", critical_time="4ms", burst_vectors="equilibrium"
    )
    assert (ours.segments, ours.events) == (1_480, 10_842)

    # dcio judges each conductance level against the dead time, so it is given whole openings.
    record = scn.read(path)
    starts = np.flatnonzero(np.append(True, np.diff(record.open_mask)))
    merged = np.add.reduceat(record.intervals, starts), record.open_mask[starts] * 1.0
    periods = set_periods(*impose_resolution(*merged, np.maximum.reduceat(record.flags, starts), 30e-6))
    bursts = extract_burst_intervals(periods.intervals, periods.amplitudes, 4e-3, periods.flags)
    theirs = streamfit.Events.from_dwells(
        np.concatenate([1 - np.arange(len(burst)) % 2 for burst in bursts]),
        np.concatenate(bursts),
        np.repeat(np.arange(len(bursts)), list(map(len, bursts))),
    )
    assert ours.loglik == pytest.approx(streamfit.score(MODEL, theirs, dead_time="30us").loglik, abs=1e-6)


@pytest.mark.parametrize(
    "content", [DWT, DWT.replace("\n", "\r\n"), DWT.encode("utf-16"), gzip.compress(DWT.encode(), mtime=0)]
)
def test_dwt_keeps_classes_segments_and_precision(write, content):
    events = read_events(write(content))
    np.testing.assert_allclose(events.gaps, [0.123456789012e-3, 2e-3, NAN, 3e-3], rtol=1e-15)
    assert states(events) == "102"
    assert "2 segments" in events.notes[0]


def test_dwt_segments_may_be_empty_or_span_reads(write):
    long = "Segment: 2 Dwells: 80000\n" + "1 1.5\n0 2.5\n" * 40_000
    events = read_events(write("Segment: 1 Dwells: 0\n" + long + long))
    assert np.flatnonzero(~events.observed).tolist() == [80_000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DWT.removesuffix("2 3\n"), "line 5: the segment should have 1 dwells but has 0"),
        (DWT.replace("Dwells: 2", "Dwells: 1"), "line 1: the segment should have 1 dwells but has 2"),
        (DWT.replace("Dwells: 1", "Dwells: x"), "line 5: .* is not a header"),
        (DWT.replace("2 3", "2 -3"), "line 6: .* negative"),
        (DWT.replace("2 3", "2"), "line 6: expected 2"),
        ("Segment: 1 Dwells: 0\n", "no dwells"),
        ("state,dwell,unusable\n1,2,maybe\n", "line 2: unusable must be"),
        ("state,dwell,unusable\n1,2,1\n", "every dwell"),
    ],
)
def test_damaged_text_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_events(write(content))


def test_scn_breaks_at_unusable_intervals_and_sweeps(write, scn_bytes):
    content = scn_bytes([1, -1, 3, 4, 5], [-5, 0, 7, 0, 1], [2, 8, 0, 64, 32], calfac=0.0)
    events = read_events(write(gzip.compress(content, mtime=0)))
    np.testing.assert_array_equal(events.gaps, [1, NAN, 3, 4, NAN, 5])
    assert states(events) == "1101"


def test_damaged_scn_is_refused(write, scn_bytes):
    whole = scn_bytes()
    damaged = [whole[:size] for size in range(12, len(whole), 9)]
    damaged += [whole[:8] + struct.pack("<i", count) + whole[12:] for count in (-1, 2**31 - 1)]
    damaged += [struct.pack("<i", 104) + whole[4:], scn_bytes([1, NAN, 3]), scn_bytes([1, -2, 3])]
    for content in damaged:
        with pytest.raises(InputError, match="damaged"):
            read_events(write(content))


@pytest.mark.parametrize("options", [{"values": "gaps"}, {"unit": "s"}, {"column": 1}])
def test_options_that_cannot_apply_are_refused(write, scn_bytes, options):
    for content in (DWT, scn_bytes()):
        with pytest.raises(InputError, match="holds dwells"):
            read_events(write(content), **options)


def test_unusable_rows_make_one_break(write):
    path = write("unusable,state,dwell\n1,a,9\n0,b,1\n1,a,-1\ntrue,b,\n0,a,2\n0,b,3\n1,a,9\n")
    events = read_events(path)
    np.testing.assert_array_equal(events.gaps, [1, NAN, 2, 3])
    assert streamed(path).breaks.tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    "content",
    [
        "Patch three\nDwell time (ms);State\n2;a\n1;b\n",
        "# state dwell_ms\na 2\nb 1\n",
        '{"state":"a","duration_ms":2}\n{"state":"b","duration_ms":1}\n',
    ],
)
def test_a_plain_header_needs_no_option(write, content):
    assert read_events(write(content)).gaps.tolist() == [2e-3, 1e-3]


@pytest.mark.parametrize(
    "content", ["time,state,duration\n1,a,9\n3,b,9\n", "# the state and dwell of a channel\n1 x a\n3 x b\n"]
)
def test_times_stay_times(write, content):
    assert read_events(write(content)).gaps.tolist() == [2]
