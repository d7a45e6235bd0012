"""A record given as chunks of gaps, dwells or counts is the record given whole."""

from itertools import pairwise

import numpy as np
import pytest
from examples import BURSTY, CHANNEL

from streamfit import Events, Tracker, read_events, simulate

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


def real_stream(name, data_dir):
    if name == "ties":
        return read_events(data_dir / "traffic/nasa-http.csv").times, None
    if name == "changes":
        return np.loadtxt(data_dir / "traffic/bellcore-gaps.txt", max_rows=30_000).cumsum(), None
    events, random = simulate(CHANNEL, 9000), np.random.default_rng(0)
    states = np.array(events.labels)[events.marks[:-1]]
    states[random.integers(1, len(states), 12)] = states[0]  # some now repeat
    return events.times[:-1], states


@pytest.mark.parametrize("name", ["ties", "changes", "states"])
def test_many_blocks_in_one_call_give_the_updates_of_a_few_events_at_a_time(name, data_dir):
    (times, states), settings = real_stream(name, data_dir), {} if name == "states" else {"wait_target": 0.1}
    whole, chunked = Tracker(**settings), Tracker(**settings)
    expected, found = whole.update(times, states), []
    for rows in (slice(first, first + 37) for first in range(0, len(times), 37)):
        found += chunked.update(times[rows], None if states is None else states[rows])
    heads = [[(each.events, each.time, each.reason) for each in updates] for updates in (found, expected)]
    assert heads[0] == heads[1]
    assert found[:: len(found) // 40 + 1] == expected[:: len(found) // 40 + 1]
    assert (chunked.flush(), chunked.interventions) == (whole.flush(), whole.interventions)
