"""The sampling interval in a .dwt header."""

import pytest

from streamfit import Model, read_events, score
from streamfit.formats.files import read_stamps

MODEL = Model.bivariate([[-1000, 1000], [500, -500]], ["1", "0"])
HEADER = "Segment: 1 Dwells: 40 Sampling(ms): 0.05 Start(ms): 0\n"
ROWS = "1 0.35\n0 0.1\n1 1.7\n0 0.15\n" * 10


@pytest.mark.parametrize(
    ("given", "meant"), [({}, "50us"), ({"resolution": "10us"}, "10us"), ({"resolution": "off"}, "off")]
)
def test_it_is_the_resolution_unless_one_is_given(write, given, meant):
    sampled = score(MODEL, read_events(write(HEADER + ROWS)), dead_time="150us", **given)
    plain = score(MODEL, read_events(write("Segment: 1\n" + ROWS)), dead_time="150us", resolution=meant)
    assert (sampled.dead_time, sampled.loglik) == pytest.approx((plain.dead_time, plain.loglik))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (HEADER + ROWS.replace("0.35", "0.37"), "not multiples"),
        (HEADER + ROWS + HEADER.replace("0.05", "0.01") + ROWS, "do not share"),
    ],
)
def test_one_that_the_dwells_contradict_is_ignored(write, content, note):
    events = read_events(write(content))
    assert events.resolution == 0
    assert note in events.notes[-1]


def test_a_stream_is_told_what_to_give(write, caplog):
    list(read_stamps(write(HEADER + ROWS)))
    assert "--resolution 50" in caplog.text
