"""The contract of every component in `COMPONENTS`, and of the clock stage that feeds them."""

import re
import sys
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, counted, random_model
from streams import core, times_of

from streamfit import Events, Tracker, TrackerSettings, simulate
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.tracking import pipeline
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.snapshot.codec import encode
from streamfit.tracking.snapshot.container import pack
from streamfit.tracking.update import components_of


def untidy_stamps():
    """Ties, disorder, a wild stamp, an outage, a clock step and a surge, in one stream."""
    times = np.round(times_of(BURSTY, 4000, start=1.7e9), 2)
    times[[500, 501, 900, 905]] = times[[501, 500, 905, 900]]
    times[1500] += 3e8
    times[2000:] += 86_400
    times[3000:] -= 3600
    return Stamps.from_arrays(np.append(times, times[-1] + times_of(BURSTY, 500) / 500))


def days_of_counts():
    """Half-hourly, with a daily cycle. The fourth morning is missing."""
    rates = 60 - 50 * np.cos(np.arange(5 * 48) * np.pi / 24)
    rates[3 * 48 + 14 : 3 * 48 + 24] = 1
    return stamps_of(Events.from_counts(np.random.default_rng(0).poisson(rates), 1800.0))


def days_of_times():
    """Sparse, with a surge on the third day."""
    gaps = np.random.default_rng(0).exponential(100, 3000)
    gaps[2000:2600] /= 20
    return Stamps.from_arrays(gaps.cumsum())


def with_work(stamps):
    work = np.random.default_rng(0).exponential(0.2, len(stamps))
    return stamps.with_work(np.where(work < 0.01, np.nan, work))


MEASURED = {"wait_target": 0.5, "service_time": "measured"}
STREAMS = {
    "arrivals": (lambda: stamps_of(simulate(BURSTY, 3000)), {"wait_target": 0.1}),
    "auto": (
        lambda: Stamps.from_arrays(np.random.default_rng(0).gamma(4, 0.02, 2000).cumsum()),
        {"kind": "auto"},
    ),
    "states": (lambda: stamps_of(simulate(CHANNEL, 3000)), {"phases": "1=1,0=2"}),
    "scheme": (lambda: stamps_of(simulate(CHANNEL, 3000)), {"init": CHANNEL}),
    "batches": (lambda: stamps_of(simulate(random_model("bmap", 2, 0), 1500)), {}),
    "counts": (lambda: stamps_of(counted(BURSTY, 150, 0)), {"wait_target": 0.5, "service_time": 0.2}),
    "plain": (lambda: stamps_of(simulate(BURSTY, 600)), {"estimator": "plain", "block_events": 7}),
    "days of counts": (days_of_counts, {"phases": 1}),
    "days of times": (days_of_times, {"phases": 1}),
    "untidy": (untidy_stamps, {}),
    "untidy work": (lambda: with_work(untidy_stamps()), MEASURED),
    "untidy ends": (lambda: with_work(untidy_stamps()), MEASURED | {"stamped": "end"}),
    "counted work": (lambda: with_work(stamps_of(counted(BURSTY, 150, 0))), MEASURED),
}


def states_of(update):
    return {name: pack(encode(component)) for name, component in components_of(update).items()}


def outcome(tracker, updates):
    updates = updates + tracker.flush()
    assert (np.diff([update.events for update in updates]) > 0).all()
    counts = tracker.received, tracker.interventions, tracker.rejected, tracker.changes, tracker.refits
    return [(update.to_document(), states_of(update)) for update in updates], counts


@cache
def in_one_call(name):
    make, settings = STREAMS[name]
    tracker, stamps = core(**settings), make()
    return stamps, outcome(tracker, tracker.feed(stamps))


def chunks_of(stamps):
    cuts = np.unique([0, 1, 2, *np.random.default_rng(1).integers(0, len(stamps), 40), len(stamps)])
    return [stamps[first:last] for first, last in pairwise(cuts)]


def test_every_component_is_in_a_stream_that_is_tried():
    tried = {name for stream in STREAMS for name in in_one_call(stream)[1][0][-1][1]}
    assert tried == {kind.name for kind in pipeline.COMPONENTS}


@pytest.mark.parametrize("name", STREAMS)
def test_any_chunking_gives_the_same_result(name):
    (stamps, expected), tracker = in_one_call(name), core(**STREAMS[name][1])
    chunks = [stamps[row : row + 1] for row in range(len(stamps))] if name == "untidy" else chunks_of(stamps)
    assert outcome(tracker, [update for chunk in chunks for update in tracker.feed(chunk)]) == expected


@pytest.mark.parametrize("name", STREAMS)
def test_saving_and_restoring_anywhere_gives_the_same_result(name):
    (stamps, expected), settings, updates = in_one_call(name), TrackerSettings(**STREAMS[name][1]), []
    tracker = TrackerCore(settings)
    for chunk in chunks_of(stamps):
        updates += tracker.feed(chunk)
        tracker = TrackerCore.restore(tracker.snapshot(), settings)
        assert tracker.latest == (updates[-1] if updates else None)
    assert outcome(tracker, updates) == expected


@pytest.mark.parametrize("name", STREAMS)
def test_reading_an_update_changes_nothing(name):
    (stamps, expected), tracker, updates = in_one_call(name), core(**STREAMS[name][1]), []
    for chunk in chunks_of(stamps):
        for update in tracker.feed(chunk):
            before = tracker.snapshot(), states_of(update)
            for read in (update.outlook or {}, update.summary, update.fit, update.to_document()["model"]):
                read.clear()
            assert (tracker.snapshot(), states_of(update)) == before
            updates.append(update)
    assert outcome(tracker, updates) == expected


@pytest.mark.parametrize("name", STREAMS)
def test_asking_for_the_current_state_changes_nothing(name):
    (stamps, expected), tracker, updates = in_one_call(name), core(**STREAMS[name][1]), []
    for chunk in chunks_of(stamps):
        updates += tracker.feed(chunk)
        before, state = tracker.snapshot(), tracker.current_state()
        assert tracker.snapshot() == before
        assert state.sum() == pytest.approx(1) if updates else state is None
    assert outcome(tracker, updates) == expected


@pytest.fixture
def example(monkeypatch):
    """The component that docs/architecture.md shows."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    monkeypatch.setitem(sys.modules, "example", module := ModuleType("example"))
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], vars(module))
    return module.LongestGap


def test_a_new_component_and_then_a_new_field_need_no_new_version(example, monkeypatch):
    times, tracker = times_of(BURSTY, 1500), Tracker()
    tracker.update(times[:800])
    listed = pipeline.COMPONENTS
    monkeypatch.setattr(pipeline, "COMPONENTS", [*listed, example])
    tracker = Tracker.restore(tracker.snapshot())
    tracker.update(times[800:1200])

    @dataclass(frozen=True)
    class Later(example):
        added: int = 7

    monkeypatch.setattr(pipeline, "COMPONENTS", [*listed, Later])
    tracker = Tracker.restore(tracker.snapshot())
    latest = tracker.update(times[1200:])[-1]
    assert latest.summary["longest_gap"] == pytest.approx(np.diff(times).max())
    assert components_of(latest)[example.name].added == 7
