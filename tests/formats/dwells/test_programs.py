"""Clampfit and TAC records, double openings and short sweeps."""

import numpy as np
import openpyxl
import pytest
from dcio.formats import scn

from streamfit import InputError, read_events
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps

NAN = np.nan
HEADER = (
    "Trace,Search,Level,State,Event Start Time (ms),Event End Time (ms),Amplitude (pA),Amp S.D. (pA),"
    "Dwell Time (ms),Inst. Freq. (Hz),Interevent Interval (ms)\n"
)
# Trace, level, state, start and dwell: a hole, a suppressed event and a second trace.
EVENTS = [
    (1, 1, "A", 5, 1.5), (1, 0, "AB", 6.5, 0.25), (1, 1, "A", 800, 2), (1, 0, "S", 802, 1),
    (1, 2, "A", 803, 3), (2, 0, "A", 806, 4),
]  # fmt: skip
ROWS = "".join(
    f"{trace},1,{level},{state},{start},{start + dwell},3,0.2,{dwell},N/A,Not found\n"
    for trace, level, state, start, dwell in EVENTS
)
QUOTED = "\t".join(f'"{name}"' for name in HEADER.strip().split(",")) + "\n"
TAC = "5\nFile\nAcquire\tC:\\a b.acquire\t0\t\nSweeps\n1\t9\t0\t9\t0\t0\t\nSegments\n1\t1\t0\t9\t\nEvents\n"


def states(events):
    return "".join(events.labels[mark] for mark in events.marks[:-1][events.observed])


def transitions(*rows):
    return TAC + "".join(f"{part}\t{time}\t1E-012\t2E-012\t{level}\t0.0E+000\n" for part, time, level in rows)


def check_clampfit(path):
    events = read_events(path)
    np.testing.assert_allclose(events.gaps * 1e3, [1.5, 0.25, NAN, 2, NAN, 3, NAN, 4])
    assert states(events) == "10120"
    assert any("1 event(s) do not start" in note for note in events.notes)
    streamed = Stamps.concatenate([stamps for _, stamps in read_stamps(path)])
    assert np.array_equal(streamed.times, stamps_of(events).times)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ROWS,
        ROWS,
        "Trace,Search,Level,State,Event St.,Event end,Amp,SD,Dwell Time,Freq,Interval\n" + ROWS,
        (HEADER + ROWS).replace(",", ";").replace(".", ","),
        HEADER + ROWS.replace("1,1,1,A,800", ",,,,,,,,,,\n1,1,1,A,800"),
        ('ATF\t1.0\n1\t11\n"Comment=a, b"\n' + QUOTED + ROWS.replace(",", "\t")).replace("\n", "\r\n"),
    ],
)
def test_clampfit_text(write, content):
    check_clampfit(write(content))


@pytest.mark.parametrize("text", [HEADER + ROWS, ROWS])
def test_clampfit_workbook(tmp_path, text):
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([float(cell) if cell[0].isdigit() else cell for cell in line.split(",")])
    book.save(tmp_path / "events.xlsx")
    check_clampfit(tmp_path / "events.xlsx")


def test_named_columns_make_a_clampfit_table_plain(write):
    events = read_events(write(HEADER + ROWS), values="dwells", column=9, state_column="level")
    assert events.observed.all()
    assert "Clampfit" in events.notes[0]


def test_tac_dwells_lie_between_the_transitions_of_a_segment(write):
    rows = [(1, 1, 1), (1, 1.5, 0), (1, 3.5, 1), (2, 4, 1), (3, 0.5, 1), (3, 0.75, 2), (3, 1, 0)]
    events = read_events(write(transitions(*rows)))
    np.testing.assert_array_equal(events.gaps, [0.5, 2, NAN, 0.25, 0.25])
    assert states(events) == "1012"


def test_long_records_have_no_break_between_reads(write):
    clampfit = HEADER + "".join(f"1,1,{n % 2},A,{n},{n + 1},3,0.2,1,N/A,Not found\n" for n in range(30_000))
    for content in (clampfit, transitions(*((1, n / 1e3, n % 2) for n in range(30_001)))):
        np.testing.assert_allclose(read_events(write(content)).gaps, np.full(30_000, 1e-3))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (transitions((1, 2, 1), (1, 1, 0)), "line 10: the transition is earlier"),
        (transitions((1, 2, 1), (1, 3, "x")), "line 10: 'x' is not"),
        (TAC.removesuffix("Events\n"), "no section 'Events'"),
        (TAC, "no dwells"),
        (HEADER, "no dwells"),
        (HEADER + ROWS.replace(",0.25,", ",-1,"), "line 3: .* negative"),
        (HEADER + ROWS + "2,1,1\n", "line 8: expected 11"),
    ],
)
def test_damage_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_events(write(content))


def test_dwt_needs_no_count(write):
    events = read_events(write("Segment: 1\n1\t2\n0\t3\nSegment: 2\n1\t4\n"))
    np.testing.assert_allclose(events.gaps * 1e3, [2, 3, NAN, 4])
    assert read_events(write("Segment: 1\nstate,dwell\n1,2\n0,3\n")).gaps.tolist() == [2, 3]


@pytest.mark.parametrize(("pairs", "is_noted"), [(3, True), (100, False)])
def test_a_stream_of_short_sweeps_is_told_what_to_give(write, caplog, pairs, is_noted):
    list(read_stamps(write(("Segment: 1\n" + "1 2\n0 3\n" * pairs) * 50)))
    assert ("--last-dwell cut" in caplog.text) == is_noted


@pytest.mark.parametrize("double_seconds", [0.1, 50])
def test_double_openings_are_refused_unless_told_how_to_read_them(tmp_path, double_seconds):
    path = scn.write(tmp_path / "two", [1, 1, double_seconds, 1, 1], [0, -50, -98, -52, 0], [0] * 5)
    with pytest.raises(InputError, match=r"1 interval.* double openings.*--double-openings levels"):
        read_events(path)
    assert states(read_events(path, double_openings="levels")) == "01210"
    assert states(read_events(path, double_openings="merge")) == "01110"


def test_a_stray_amplitude_gets_a_note_and_a_sublevel_none(tmp_path):
    stray = read_events(scn.write(tmp_path / "stray", [1, 1, 1e-4, 1], [0, 50, 100, 0], [0] * 4))
    assert states(stray) == "0110"
    assert "double openings" in stray.notes[0]
    assert not read_events(scn.write(tmp_path / "sublevel", [1] * 5, [0, 50, 25, 50, 0], [0] * 5)).notes
