"""Driving trackers in tests."""

import numpy as np

from streamfit import Tracker, TrackerSettings, simulate
from streamfit.clock.marks import MarkReader
from streamfit.tracking.component import Batch
from streamfit.tracking.core import TrackerCore


def times_of(model, events, seed=0, start=0.0):
    return start + np.append(0, simulate(model, events, seed).gaps.cumsum())


def core(stream="default", **settings):
    """A tracker that takes parsed events, as the daemon's do."""
    return TrackerCore(TrackerSettings(**settings), stream)


def track(times, marks=None, **settings):
    """The tracker after a whole record, and all its updates."""
    tracker = Tracker(**settings)
    return tracker, tracker.update(times, marks) + tracker.flush()


def mmpp_rates(model):
    """(q12, q21, rate1, rate2), as the thesis lists them."""
    return np.array([model.generator[0, 1], model.generator[1, 0], *np.diag(model.matrices["D1"])])


def component(kind, **settings):
    """A new one, for a stream of arrivals."""
    return kind.new(TrackerSettings(**settings), MarkReader("none"))


def after(state, events, block=None, start=0.0):
    """A component after these events, with an update after each block of them."""
    count = len(events.gaps)
    edges = [*range(0, count, block or count), count]
    times = np.rint((start + np.nancumsum(events.gaps)) * 1e9).astype(np.int64)
    return state.through(Batch(events, times, edges=edges))(len(edges) - 2)
