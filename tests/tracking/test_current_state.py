import numpy as np
import pytest
from examples import BURSTY, CHANNEL
from scipy.linalg import expm

from streamfit import Tracker, simulate


def test_it_is_the_latest_filter_carried_over_the_events_since():
    times, tracker = simulate(BURSTY, 2300, seed=3).times, Tracker()
    assert tracker.current_state is None
    tracker.update(times[:2100])
    for given in range(2101, 2300, 13):
        tracker.update(times[tracker.received : given])
        latest = tracker.latest
        expected, matrices = np.array(latest.state_probabilities), latest.model.matrices
        for gap in np.diff(times[latest.events : given]):
            expected = expected @ expm(matrices["D0"] * gap) @ matrices["D1"]
            expected /= expected.sum()
        assert tracker.current_state == pytest.approx(expected, abs=1e-6)
    tracker.flush()
    assert tracker.current_state == pytest.approx(tracker.latest.state_probabilities)


def test_it_lies_in_the_state_last_entered():
    events, tracker = simulate(CHANNEL, 1210), Tracker(init=CHANNEL)
    labels = np.array(events.labels)[events.marks]
    for given in range(1200, 1210):
        tracker.update(events.times[tracker.received : given], labels[tracker.received : given])
        shown = np.array(tracker.latest.model.states) == labels[given - 1]
        assert np.dot(tracker.current_state, shown) == pytest.approx(1)
