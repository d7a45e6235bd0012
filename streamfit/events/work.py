"""Work: the seconds that each event's request took to serve, or NaN where that is unknown."""

import numpy as np
from numpy.typing import ArrayLike

from streamfit.events.arguments import as_array
from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.errors import InputError
from streamfit.support.state import require

# The `service_time` that is learned from each event's work.
MEASURED = "measured"
# About three years. A larger number is a time, or is in a smaller unit than it is taken for.
MAX_WORK = 1e8
NO_WORK = np.empty(0)


def work_vector(values: ArrayLike, events: int) -> Floats:
    """From seconds or `timedelta64` values: one for each event, or one for them all."""
    array = as_array("work", values, nulls=True)
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    try:
        work = np.array(array, np.float64) if array.dtype.kind in "fiuO" else None
    except (TypeError, ValueError):
        work = None
    if work is None or work.ndim != 1:
        raise InputError("work must be a number of seconds or a duration, or a flat list of them")
    if np.ndim(values) and len(work) != events:
        raise InputError(f"there are {events} events but {len(work)} values of work")
    if (bad := is_bad_work(work)).any():
        raise InputError(f"work {bad.argmax()} is {work[bad][0]:g}, not from 0 to {MAX_WORK:g} seconds")
    return np.broadcast_to(work, events).copy()


def is_bad_work(work: Floats) -> Flags:
    return (work < 0) | (work > MAX_WORK)


def check_work(work: Floats, events: int) -> None:
    """Stored work is empty where the stream was not measured."""
    require(work.shape in ((0,), (events,)) and not is_bad_work(work).any(), "work for each event or none")


def or_unknown(work: Floats | None, events: int) -> Floats:
    return work if work is not None and len(work) == events else np.full(events, np.nan)


def mean_work(work: Floats, requests: Floats, starts: Integers) -> tuple[Floats, Floats]:
    """For each run of rows from one of `starts`: the mean of its known work, and of how many requests."""
    weights = np.where(np.isnan(work), 0.0, requests)
    totals, known = np.add.reduceat(np.nan_to_num(work) * weights, starts), np.add.reduceat(weights, starts)
    return np.divide(totals, known, out=np.full(len(starts), np.nan), where=known > 0), known
