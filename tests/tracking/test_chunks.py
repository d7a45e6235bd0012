"""A record given as chunks of gaps, dwells or counts is the record given whole."""

from itertools import pairwise

import numpy as np
import pytest
from examples import BURSTY, CHANNEL

from streamfit import Events, Tracker, simulate

GAPS, DWELLS = simulate(BURSTY, 2001).gaps, simulate(CHANNEL, 2001)
STATES, NUMBERS = np.array(DWELLS.labels)[DWELLS.marks[:-1]], np.random.default_rng(0).poisson(3, 2000)
RECORDS = {
    "gaps": (lambda rows: Events.from_gaps(GAPS[rows]), {}),
    "batches": (lambda rows: Events.from_gaps(GAPS[rows], NUMBERS[rows] % 2 + 1), {}),
    "dwells": (lambda rows: Events.from_dwells(STATES[rows], DWELLS.gaps[rows]), {"phases": 1}),
    "missed": (
        lambda rows: Events.from_dwells(STATES[rows], DWELLS.gaps[rows]),
        {"init": CHANNEL, "dead_time": "20us"},
    ),
    "counts": (lambda rows: Events.from_counts(NUMBERS[rows], 0.5), {}),
}


@pytest.mark.parametrize("name", RECORDS)
def test_each_chunk_continues_the_last(name):
    (make, settings), found = RECORDS[name], []
    whole, chunked = Tracker(**settings), Tracker(**settings)
    expected = whole.update(make(slice(None))) + whole.flush()
    for first, last in pairwise([0, 1, 2, 100, 350, 351, 1000, 2000]):
        found += chunked.update(make(slice(first, last)))
        chunked = Tracker.restore(chunked.snapshot())
    assert found + chunked.flush() == expected
    assert (chunked.received, chunked.interventions, chunked.rejected) == (2001, whole.interventions, {})


@pytest.mark.parametrize("name", ["gaps", "dwells", "counts"])
def test_an_interruption_between_chunks_loses_no_gap(name):
    make, settings = RECORDS[name]
    tracker = Tracker(**settings)
    tracker.update(make(slice(700)))
    tracker.interrupt()
    tracker.update(make(slice(700, None)))
    tracker.flush()
    assert (tracker.events, tracker.interventions["break"]) == (2000, 1)


def test_times_that_start_at_zero_keep_their_own_clock():
    tracker, record = Tracker(), Events.from_times(np.append(0, GAPS.cumsum()))
    tracker.update(record)
    tracker.update(record)
    assert tracker.interventions["clock_step"] == 1
