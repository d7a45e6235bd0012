"""How a stream comes to be one of counts, and what it does with lines that do not fit."""

import json

import numpy as np
import pytest
from streams import core

from streamfit import Tracker, TrackerSettings
from streamfit.formats.wire.parser import WireParser

TIMES = np.arange(1, 201) * 2.0
COUNTS = np.random.default_rng(0).poisson(10, len(TIMES))


def lines(counts=COUNTS):
    return [
        json.dumps({"time": time, "count": int(count)}) for time, count in zip(TIMES, counts, strict=True)
    ]


def fed(text, **settings):
    tracker = core(**settings)
    for _, stamps in WireParser().feed("\n".join([*text, ""]).encode()).batches:
        tracker.feed(stamps)
    tracker.flush()
    return tracker


@pytest.mark.parametrize(
    "first", ["0", '{"time": 0}', '{"time": 0, "count": null}', '{"time": 0, "count": 3}']
)
def test_the_first_line_only_starts_the_clock(first):
    tracker = fed([first, *lines()])
    assert (tracker.events, tracker.rejected) == (200, {})
    assert tracker.latest.summary["rate"] == pytest.approx(5, rel=0.1)


def test_configured_as_counts_a_mark_is_a_count():
    tracker = Tracker(values="counts")
    tracker.update(np.append(0, TIMES), np.append(0, COUNTS))
    tracker.flush()
    assert tracker.latest.model == fed(["0", *lines()]).latest.model


def test_a_line_without_a_count_is_an_unobserved_interval():
    text = lines()
    text[50] = json.dumps({"time": TIMES[50], "count": None})
    tracker = fed(text)
    assert (tracker.events, tracker.interventions, tracker.rejected) == (199, {"missing_count": 1}, {})


@pytest.mark.parametrize(("start", "settings"), [(["0", "1"], {}), ([], {"values": "times"})])
def test_counts_in_a_stream_of_times_are_rejected(start, settings):
    tracker = fed([*start, *lines()], **settings)
    assert (tracker.latest, tracker.rejected) == (None, {"bad_count": 200})


def test_counts_over_the_limit_give_no_model():
    tracker = fed(lines(COUNTS + 1_000_000_001))
    assert (tracker.latest, tracker.rejected) == (None, {"bad_count": 199})
    assert "up to 1,000,000,000" in tracker.take_notices()[0]


def test_without_a_kind_a_restored_stream_is_what_its_first_event_showed():
    text = [
        json.dumps({"time": time, "size": int(size)})
        for time, size in zip(TIMES, COUNTS % 2 + 1, strict=True)
    ]
    saved = fed(text, kind="bmap")
    restored = Tracker.restore(saved.snapshot(), TrackerSettings())
    assert restored.update(TIMES + 400, COUNTS % 2 + 1)[-1].model.kind == "bmap"


def test_times_sent_to_a_stream_of_counts_show_as_lost_until_counts_return():
    assert fed([*lines()[:100], *map(str, TIMES[100:])]).lost_share == 1
    assert fed([*lines()[:100], *map(str, TIMES[100:150]), *lines()[150:]]).lost_share == 0
