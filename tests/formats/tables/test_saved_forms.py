"""Files as people, spreadsheets and other programs save them."""

import gzip
import io
import struct

import numpy as np
import pytest

from streamfit import InputError, read_events
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions

SPRING = "2024-03-31 01:59:59\n2024-03-31 01:59:59.5\n2024-03-31 03:00:01.5\n"
AUTUMN = "2024-10-27 02:59:59\n2024-10-27 02:59:59.5\n2024-10-27 02:00:01.5\n"
BERLIN = {"timezone": "Europe/Berlin"}


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def dated(spelling, header="time,bytes\n"):
    return header + "".join(spelling.format(second) + "\n" for second in ("01", "01.5", "03.5"))


def capture(*microseconds):
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    return header + b"".join(struct.pack("<4I", *divmod(t, 10**6), 14, 14) + bytes(14) for t in microseconds)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (gzip.compress(b"1\n1.5\n", mtime=0) + gzip.compress(b"3.5\n", mtime=0), {}),
        ("sep=;\nRun;2024\n\ntime;bytes\n1,0;3\n1,5;4\n3,5;5\n;\n", {}),
        ("time,size\nms,bytes\n1000,1\n1500,1\n3500,1\n", {}),
        ("time\n1,0\n1,5\n3,5\n", {}),
        ("Zeit\n1,0\n1,5\n3,5\n", {}),
        ("response_time,time\n9,1\n7,1.5\n8,3.5\n", {}),
        ("Zeit\n1,0\n1,5\n3,5\n", {"column": "Zeit"}),
        ("time,size\nms,B\n1000,1\n1500,1\n3500,1\n", {}),
        ("timeMs,size\n1000,1\n1500,1\n3500,1\n", {}),
        ("time|bytes\n1|3\n1.5|4\n3.5|5\n", {}),
        ("# gap_ms\n500\n2000\n", {"values": "gaps"}),
        ("Gap (milliseconds)\n500\n2000\n", {"values": "gaps"}),
        ("t,host\n1,a\n1.2,b\n1.5,a\n3.5,a\n", {"stream_column": "host", "stream": "a"}),
        ("1 default\n1.5 default\n3.5 default\n", {"stream": "lan"}),
        (dated("16/11/2023 18:15:{},3"), {}),
        (dated("11/16/23 6:15:{} PM,3"), {}),
        (dated("01.02.2024 18:15:{},3"), {"date_order": "dmy"}),
        (dated('"Nov 16, 2023 18:15:{} +01:00",3'), {}),
        (dated("16/Nov/2023:18:15:{} -0400", ""), {}),
        (dated("2023-11-16,18:15:{}", "Date,Time\n"), {}),
        (dated('{{"time": "11/16/2023 18:15:{}"}}', ""), {}),
        (dated('{{"@timestamp": "2023-11-16T18:15:{}Z", "tags": []}}', ""), {}),
        (dated('{{"event": {{"at": "2023-11-16T18:15:{}Z"}}}}', ""), {"column": "event.at"}),
        ('{"state": "a", "dwell": 0.5}\n\n{"dwell": 2, "state": "b"}\n', {"values": "dwells"}),
        (SPRING, BERLIN),
        ("time\n" + AUTUMN, BERLIN),
        (npy([1, 1.5, 3.5]), {}),
        (gzip.compress(npy(np.array([0.5, 2], ">f4")), mtime=0), {"values": "gaps"}),
        (npy(np.array([1000, 1500, 3500], "datetime64[ms]")), {}),
        (npy(np.array([500, 2000], "timedelta64[ms]")), {"values": "gaps"}),
        (npy(np.array([[1, 0], [0.5, 2]]).T), {"values": "dwells"}),
        (
            npy(np.array([(500, "a"), (2000, "b")], [("dwell_ms", "i4"), ("state", "U1")])),
            {"values": "dwells"},
        ),
        (capture(1_000_000, 1_500_000, 3_500_000), {}),
        (gzip.compress(capture(1_000_000, 1_500_000, 3_500_000), mtime=0), {}),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_each_form_gives_the_same_gaps(write, content, options):
    assert read_events(write(content), **options).gaps.tolist() == [0.5, 2.0]
    times = np.concatenate(
        [stamps.times for _, stamps in read_stamps(write(content), ReadOptions(**options))]
    )
    assert np.diff(times).tolist() == [500_000_000, 2_000_000_000]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time\n01/02/2024\n01/03/2024\n", {}, "line 3: .*--date-order dmy or mdy"),
        ("time\n13/01/2024\n01/14/2024\n", {}, "line 3: .*not a date"),
        ("time\n2024-01-01 10:00\nsoon\n", {}, "line 3: 'soon'"),
        ("time\n2024-03-31 02:30\n", BERLIN, "line 2: .*skipped"),
        ("state,dwell\na,n/a\nb,1\n", {"values": "dwells"}, "line 2: "),
        ("time,x\n1,1\n#N/A,1\n", {}, "line 3: '#N/A'"),
        ("date,x\n45236.76,1\n", {}, "day number"),
        ("1\n", {"timezone": "Mars/Olympus"}, "--timezone must"),
        ("1\n", {"encoding": "hex"}, "--encoding must"),
        ('time,x\n"1,234",1\n', {}, "line 2: .*thousands"),
        ("time;x\n999,5;1\n1.000;1\n", {}, "line 3: .*commas and points"),
        ('{"ts": 1}\n{"other": 2}\n', {}, "line 2: ''"),
        ('{"a": 1, "b": 2}\n', {}, "--column one of 'a', 'b'"),
        ("1 é\n".encode() + b"2 \xe9\n", {}, "line 2: this is not UTF-8"),
        (gzip.compress(b"1\n2\n3\n", mtime=0)[:-6], {}, "cut short"),
        (npy(np.array([{}], object)), {}, "pickled"),
        (npy([1.0, 2.0])[:-3], {}, "cut short"),
        (npy(np.ones((2, 2, 2))), {}, "shape"),
        (b"PK\x03\x04" + bytes(30), {}, "zip data is damaged"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_ambiguous_or_damaged_names_its_cause(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_events(write(content), **options)


@pytest.mark.parametrize("content", [SPRING, AUTUMN])
def test_a_likely_clock_change_without_a_zone_is_noted(write, content):
    assert any("line 3" in note and "--timezone" in note for note in read_events(write(content)).notes)


def test_states_that_are_probably_slips_are_noted(write):
    notes = read_events(write("open,1\nshut,2\nOpen,1\nTotal,4\n"), values="dwells").notes
    assert "row of totals" in notes[0]
    assert "'Open' and 'open'" in notes[1]


def test_clock_faults_can_be_turned_off(write):
    path = write("\n".join(map(str, [*range(100), 10**9, *range(100, 200)])))
    assert (len(read_events(path)), len(read_events(path, clock_faults=False))) == (199, 200)


def test_an_array_s_bytes_that_are_not_utf8_are_spelled_out(write):
    array = np.array([(1, b"a"), (2, b"\xf0")], [("dwell", "f8"), ("state", "S1")])
    assert read_events(write(npy(array))).labels == ("\\xf0", "a")
