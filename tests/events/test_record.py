import numpy as np

from streamfit import Events


def test_events_keep_nanoseconds_and_sort_with_a_note():
    times = np.array([1700000000000000001, 1700000000000000200, 1700000000000000100], dtype="datetime64[ns]")
    events = Events.from_times(times)
    assert events.gaps.tolist() == [99e-9, 100e-9]
    assert "sorted" in events.notes[0]
