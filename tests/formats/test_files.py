import numpy as np
import pytest

from streamfit import InputError, read_events
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions


def stamps_in(path, **options):
    return Stamps.concatenate([stamps for _, stamps in read_stamps(path, ReadOptions(**options))])


def marks_of(stamps):
    return [stamps.labels[code] for code in stamps.marks]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1\n1.5\n3.5", {}),
        ("\ufeff1\r\n1.5\r\n3.5\r\n", {}),
        ("1\r1.5\r3.5\r", {}),
        ("Run 7 of the trial\n\ntime\n# comment\n1\n\n 1.5 \n35e-1\n", {}),
        ("id,Time (ms)\n7,1000\n8, 1500\n,\n9,3500\n", {}),
        ('"host","timestamp"\n"a,b","1"\n"c","1.5"\n"d","3.5"\n', {}),
        ("zeit;bytes\n1,0;3\n1,5;4\n3,5;5\n", {"column": "Zeit"}),
        ("bytes\tt\n3\t1\n4\t1.5\n5\t3.5\n", {}),
        ("  1   60\n1.5   61\n3.5   62\n", {"column": 1}),
        ("a,1000\nb,1500\nc,3500\n", {"column": "2", "unit": "ms"}),
        ("when\n2024-03-31 01:59:59+01:00\n2024-03-31 01:59:59.5+01:00\n2024-03-31 03:00:01.5+02:00\n", {}),
        ('{"time": 1}\n{"time": [1.5, 3.5]}\n', {}),
        ("1 a\n1.2 b\n1.5 a\n3.5 a\n", {"stream": "a"}),
        ("time,stream\n1,a\n1.2,b\n1.5,a\n3.5,a\n", {"stream": "a"}),
        ("0.5\n2\n", {"values": "gaps"}),
        ("gap_us\n500000\n2e6\n", {"values": "gaps"}),
        ("open 0.5\nshut 2\n", {"values": "dwells"}),
        ("dwell_ms,state\n500,1\n2000,0\n", {"values": "dwells"}),
    ],
)
def test_each_spelling_gives_the_same_gaps(write, content, options):
    assert read_events(write(content), **options).gaps.tolist() == [0.5, 2.0]
    assert np.diff(stamps_in(write(content), **options).times).tolist() == [500_000_000, 2_000_000_000]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no times"),
        ("# note\n1\n\nabc\n", {}, "line 4: 'abc' is not a number"),
        ("nan\n1\n", {}, "line 1: 'nan'"),
        ("time,x\n1,2\n,3\n", {}, "line 3: ''"),
        ("time,x\n1,2\n2,3,4\n5\n", {}, "line 3: expected 2 column"),
        ("time\n1\n2 3\n", {}, "line 3: expected 1 column"),
        ("1\n-2\n", {"values": "gaps"}, "line 2: .* negative"),
        ("1\ninf\n", {"values": "gaps"}, "line 2: 'inf'"),
        ("0.5\n" * 100_000 + "x\n", {"values": "gaps"}, "line 100001: 'x'"),
        ("0.5\n" * 100_000 + "x\n", {}, "line 100001: 'x'"),
        ("1,0.5\n,0.5\n", {"values": "dwells"}, "line 2: the state is missing"),
        ("0.5\n", {"values": "dwells"}, "two columns"),
        ("time,batch_size\n1,1\n2,0\n", {}, "line 3: the batch size '0'"),
        ("a,b\n1,2\n", {}, "--column one of 'a', 'b'"),
        ("1,5\n2,5\n", {}, "--column"),
        ("a,b\n1,2\n", {"column": "c"}, "no column 'c'"),
        ("1 a\n", {"stream": "b"}, "no stream 'b'"),
        (b"1\n2\xff\n", {"encoding": "utf-8"}, "line 2: .* not UTF-8"),
        (b"\x7fELF\0\0", {}, "binary"),
        ("1" * 100_000, {}, "line 1: .* bytes long"),
        ("1\n", {"values": "speeds"}, "--values must be"),
        ("1\n", {"unit": "days"}, "unit must be"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_input_names_its_cause(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_events(write(content), **options)
    with pytest.raises(InputError, match=message):
        stamps_in(write(content), **options)


def test_several_streams_are_read_apart_and_never_fitted_together(write):
    path = write("1 a\n2 b\n3 a\n")
    assert {stream: len(stamps) for stream, stamps in read_stamps(path)} == {"a": 2, "b": 1}
    with pytest.raises(InputError, match="--stream"):
        read_events(path)


def test_times_keep_nanoseconds_and_gaps_keep_every_digit(write):
    assert read_events(write("1700000000000000001\n1700000000000000100\n")).gaps.tolist() == [99e-9]
    gaps = np.random.default_rng(0).exponential(1e-7, 50).tolist()
    assert read_events(write("\n".join(map(repr, gaps))), values="gaps").gaps.tolist() == gaps


def test_shuffled_times_are_sorted_but_gaps_given_as_times_are_refused(write):
    random = np.random.default_rng(0)
    events = read_events(write("\n".join(map(str, random.permutation(500)))))
    assert events.gaps.tolist() == [1.0] * 499
    assert "sorted" in events.notes[0]
    with pytest.raises(InputError, match="--values gaps"):
        read_events(write("\n".join(map(str, random.exponential(size=500)))))


def test_a_segment_of_dwells_ends_unseen_and_the_next_starts_with_a_break(write):
    stamps = stamps_in(write("1,5,a\n0,7,a\n1,2,b\n"), values="dwells", unit="ns", segment_column=3)
    assert stamps.times.tolist() == [0, 5, 12, 13, 15]
    assert marks_of(stamps) == ["1", "0", "?", "1", "?"]
    assert stamps.breaks.tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(("values", "header"), [("dwells", "state,dwell"), ("gaps", "batch_size,gap")])
def test_reading_in_blocks_equals_reading_whole(write, values, header):
    durations = np.random.default_rng(1).exponential(size=25_000).tolist()
    rows = [f"{1 + row % 2},{duration},{row // 3}" for row, duration in enumerate(durations)]
    path, fractions = write("\n".join([f"{header},run", *rows])), []
    batches = list(read_stamps(path, ReadOptions(values, segment_column="run"), fractions.append))
    assert len(batches) > 2
    assert fractions[-1] == 1
    pieces = Stamps.concatenate([stamps for _, stamps in batches])
    whole = stamps_of(read_events(path, values=values, segment_column="run"))
    assert np.array_equal(pieces.times, whole.times)
    assert np.array_equal(pieces.breaks, whole.breaks)
    assert marks_of(pieces) == marks_of(whole)


@pytest.mark.parametrize(
    ("name", "options", "gaps"),
    [
        ("traffic/bellcore-gaps.txt", {"values": "gaps"}, 300_000),
        ("traffic/azure-llm-requests.csv", {}, 19_365),
        ("traffic/nasa-http.csv", {}, 9_998),
        ("coal-disasters.txt", {}, 190),
        ("ion/glycine-10uM.csv", {"values": "dwells"}, 15_742),
    ],
)
def test_real_files_need_no_more_than_values(data_dir, name, options, gaps):
    assert len(read_events(data_dir / name, **options)) == gaps


@pytest.mark.parametrize("shape", [0.3, 1, 10, 10_000])
def test_gaps_given_as_times_are_refused_however_regular(write, shape):
    gaps = np.random.default_rng(0).gamma(shape, 0.02 / shape, 1000)
    with pytest.raises(InputError, match="--values gaps"):
        read_events(write("\n".join(map(str, gaps))))


@pytest.mark.parametrize("jitter", [5, 1e6])
def test_times_in_disorder_are_not_taken_for_gaps(write, jitter):
    random = np.random.default_rng(0)
    times = random.exponential(1, 1000).cumsum()[
        np.argsort(np.arange(1000) + random.uniform(0, jitter, 1000))
    ]
    assert len(read_events(write("\n".join(map(str, times))))) == 999


def test_a_log_s_level_is_read_as_states_with_a_note(write):
    events = read_events(write("timestamp,level\n1,INFO\n2,WARN\n3,INFO\n"))
    assert events.labels == ("INFO", "WARN")
    assert "'level' was read as states; --state-column none" in events.notes[0]
