"""What version 1 stored, and snapshots of a version yet to come, for tests that start a daemon on them."""

import json
from pathlib import Path

import numpy as np

from streamfit import Tracker

SAMPLES = Path(__file__).parent / "samples"
# For each stream of the samples: what it held, and the events that come next.
STREAMS = json.loads((SAMPLES / "streams-1.json").read_text())
NEWER_FORMAT = "streamfit.tracker/999"
_REPEATS = 25


def from_a_newer_version(snapshot):
    return NEWER_FORMAT.encode() + b"\n" + snapshot.partition(b"\n")[2]


def next_events(name):
    """The stream's next events, and enough more at the same pace to close a block: (nanoseconds, marks)."""
    times, marks = STREAMS[name]["next_times"], STREAMS[name]["next_marks"]
    period = times[-1] - times[0] + times[1] - times[0]
    return [
        time + repeat * period for repeat in range(_REPEATS) for time in times
    ], marks and marks * _REPEATS


def next_line(name, field):
    """Those events as a wire line, with their marks under this key."""
    times, marks = next_events(name)
    seconds = [f"{time // 10**9}.{time % 10**9:09}" for time in times]
    return json.dumps({"stream": name, "time": seconds, field: marks}).encode() + b"\n"


def gone_on(snapshot, name):
    """The tracker after those events, with no daemon involved."""
    tracker, (times, marks) = Tracker.restore(snapshot), next_events(name)
    tracker.update(np.array(times, "m8[ns]"), marks)
    assert tracker.events > STREAMS[name]["final_events"]
    return tracker
