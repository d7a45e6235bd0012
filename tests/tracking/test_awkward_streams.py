"""Whatever arrives, a tracker never raises, publishes valid documents, and does not depend on chunking."""

import json
import os
from itertools import pairwise

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, random_model
from streams import core, times_of

from streamfit import Model
from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore

SETTINGS = [
    {},
    {"kind": "map"},
    {"kind": "bmap", "max_batch": 4},
    {"phases": 3, "block_events": 40, "window": 400},
    {"resolution": "off", "max_gap": "off", "clock_faults": False},
    {"resolution": "1ms", "max_gap": "1s", "reorder_events": 0},
    {"kind": "bivariate"},
    {"kind": "mmmp", "memory": 500},
    {"init": CHANNEL},
    {"init": random_model("erlang", 2, 0), "resolution": "off"},
    {"estimator": "plain", "block_events": 20},
]


def awkward_stamps(random):
    pieces = []
    for _ in range(random.integers(1, 7)):
        count, scale = random.choice([1, 3, 40, 300]), 10 ** random.uniform(2, 11)
        gaps = [
            random.exponential(scale, count),
            np.full(count, scale),
            np.zeros(count),
            random.normal(scale, 3 * scale, count),
            scale * np.floor(random.exponential(0.3, count)),
            scale * random.pareto(0.7, count).clip(0, 1e4),
            random.choice([-1, 1], 1) * 10 ** random.uniform(9, 17, 1),
        ]
        pieces.append(gaps[random.integers(len(gaps))])
    times = np.concatenate(pieces).astype(np.int64).cumsum()
    if random.random() < 0.2:
        times[random.integers(len(times))] = random.choice([-1, 1]) * 9 * 10**18
    marks = random.choice(5, len(times), p=[0.47, 0.47, 0.04, 0.01, 0.01]).astype(np.int32)
    breaks = random.random(len(times)) < random.choice([0, 0.01, 0.5])
    return Stamps(times, marks, ("0", "1", "2", "?", ""), breaks=breaks if breaks.any() else None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(int(os.environ.get("STREAMFIT_TEST_STREAMS", "110"))))
def test_any_stream(seed):
    random, settings = np.random.default_rng(seed), SETTINGS[seed % len(SETTINGS)]
    stamps = awkward_stamps(random)
    if "kind" not in settings and "init" not in settings:
        stamps = Stamps(stamps.times, breaks=stamps.breaks)
    whole, pieces, found = core(**settings), core(**settings), []
    expected = whole.feed(stamps) + whole.flush()
    for first, last in pairwise([0, *np.sort(random.integers(0, len(stamps), 4)), len(stamps)]):
        found += pieces.feed(stamps[first:last])
        pieces = TrackerCore.restore(pieces.snapshot())
    found += pieces.flush()
    assert [(u.events, u.reason) for u in found] == [(u.events, u.reason) for u in expected]
    for one, other in list(zip(found, expected, strict=True))[:: len(found) // 8 + 1]:
        assert one.to_document() == other.to_document()
        assert Model.from_document(json.loads(json.dumps(one.to_document(), allow_nan=False))) == other.model


def troubled_traffic(random):
    """Ordinary traffic at any pace, with a few faults."""
    times = times_of(BURSTY, 3000, random.integers(1000)) * 10 ** random.uniform(-3, 2)
    pace = times[-1] / len(times)
    for row in random.integers(100, 2990, 3):
        rows = [slice(row, None), slice(row, row + random.integers(1, 10))][random.integers(2)]
        times[rows] += random.choice([-1, 1]) * pace * 10 ** random.uniform(0, 6)
    tick = pace * random.choice([1e-6, 1e-6, 0.5, 50])
    return Stamps.from_arrays(np.floor(times / tick) * tick)


@pytest.mark.parametrize("seed", range(int(os.environ.get("STREAMFIT_TEST_STREAMS", "40"))))
def test_troubled_traffic_has_the_same_versions_however_it_arrives(seed):
    random = np.random.default_rng(seed)
    stamps, whole, pieces, long_way, found = troubled_traffic(random), core(), core(), core(), []
    expected = whole.feed(stamps) + whole.flush()
    for first, last in pairwise([0, *np.sort(random.integers(0, len(stamps), 30)), len(stamps)]):
        found += pieces.feed(stamps[first:last])
        pieces = TrackerCore.restore(pieces.snapshot())
    for updates in (found + pieces.flush(), long_way.feed(stamps.broken_at([])) + long_way.flush()):
        assert [(u.events, u.time, u.reason) for u in updates] == [
            (u.events, u.time, u.reason) for u in expected
        ]
        assert updates[-1] == expected[-1]
    assert whole.events > 0.6 * len(stamps)
