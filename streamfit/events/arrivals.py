"""How many events end each gap, whether a stream has times, batches or counts."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined

_NO_SIZES = np.empty(0, np.int32)


def sizes_of(events: Events) -> Codes:
    """The marks as a kernel takes them: empty for single events."""
    return _NO_SIZES if events.marks is None else events.marks


@inlined
def arrivals_in(gaps: Floats, sizes: Codes, index: int, counted: bool) -> float:
    """-1 for a gap that was not observed. A batch of unknown size is one event."""
    if math.isnan(gaps[index]):
        return -1.0
    if not len(sizes):
        return 1.0
    if sizes[index + 1] == UNSEEN:
        return -1.0 if counted else 1.0
    return float(sizes[index + 1])


def all_arrivals(events: Events) -> Integers:
    """`arrivals_in` for every gap."""
    sizes = 1 if events.marks is None else events.marks[1:]
    sizes = np.where(sizes == UNSEEN, -1 if events.form == "counts" else 1, sizes)
    return np.where(events.observed, sizes, -1).astype(np.int64)
