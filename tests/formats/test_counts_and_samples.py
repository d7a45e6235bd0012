import pytest

from streamfit import InputError
from streamfit.events.marks import UNSEEN
from streamfit.formats.files import read_events, read_stamps
from streamfit.formats.options import ReadOptions


@pytest.mark.parametrize(
    ("text", "interval", "gaps"),
    [
        ("4\n\nNA\n2\n\n", "2s", [2, 2, 2, 2]),
        ("host,count\na,4\na,\na,nan\na,2.0\n", 2, [2, 2, 2, 2]),
        ("time,requests\n10,\n11,4\n13,\n14,NA\n18,2\n", None, [1, 2, 1, 4]),
    ],
)
def test_files_of_counts(tmp_path, text, interval, gaps):
    (path := tmp_path / "counts.csv").write_text(text)
    events = read_events(path, values="counts", interval=interval)
    assert (events.form, events.gaps.tolist()) == ("counts", gaps)
    assert events.marks[1:].tolist() == [4, UNSEEN, UNSEEN, 2]


@pytest.mark.parametrize(
    ("text", "interval", "cause"),
    [("1\n-2\n", 1, "line 2: the count"), ("1\n2\n", None, "--interval"), ("count\n", 1, "no counts")],
)
def test_bad_files_of_counts(tmp_path, text, interval, cause):
    (path := tmp_path / "counts.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_events(path, values="counts", interval=interval)


@pytest.mark.parametrize("header", ["", "channel\n"])
def test_samples_are_read_but_not_tracked(tmp_path, header):
    (path := tmp_path / "samples.txt").write_text(header + "open\nshut\nopen\n")
    events = read_events(path, values="samples", interval="1ms")
    assert [events.labels[mark] for mark in events.marks] == ["open", "shut", "open"]
    assert events.gaps.tolist() == [0.001, 0.001]
    with pytest.raises(InputError, match="use fit or score"):
        list(read_stamps(path, ReadOptions(values="samples", interval=1)))


@pytest.mark.parametrize(
    ("totals", "counted", "note"),
    [
        ([5000, 5030, 5060, 5056, 5086], 90, "unobserved"),
        ([5000, 5030, 5060, 20, 50], 110, "reset"),
        ([2**32 - 70, 2**32 - 40, 2**32 - 10, 20, 50], 120, "wrapped"),
    ],
)
def test_a_fall_is_a_reset_only_if_plausible_and_repeats_are_dropped(write, totals, counted, note):
    lines = [f"{1_700_000_000 + 60 * row},{total}\n" for row, total in enumerate(totals)]
    events = read_events(write("".join(["time,total\n", *lines, *lines[-3:]])), values="totals")
    assert events.marks[1:][events.marks[1:] != UNSEEN].sum() == counted
    assert all(any(words in each for each in events.notes) for words in (note, "3 lines"))
