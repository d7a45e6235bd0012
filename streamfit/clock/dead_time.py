"""Imposing a dead time on a record of dwells, as the missed-event likelihood assumes it was."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.durations import format_duration

# A dwell written as exactly the dead time must not be lost to rounding, even in single precision.
_ROUNDING = 1e-7


def effective(dead_time: float, resolution: float | str) -> float:
    """On a grid, a dwell counts as k samples from about k - 1/2 on. The same dwells are kept either way."""
    if not dead_time or isinstance(resolution, str):
        return dead_time
    return (math.ceil(dead_time / resolution * (1 - _ROUNDING)) - 0.5) * resolution


def doubt_of_grid(dwells: Floats, dead_time: float) -> list[str]:
    """A note if the dwells are whole numbers of samples, and the dead time does not allow for it."""
    lengths = dwells[dwells > 0]
    if len(lengths) < 30:
        return []
    steps = np.diff(np.sort(lengths), prepend=0.0)
    tick = float(steps[steps > 1e-3 * dead_time].min(initial=lengths.max()))
    samples = np.sort(lengths)[: len(lengths) // 2] / tick
    if abs(samples - np.rint(samples)).max() > 0.05 or abs(effective(dead_time, tick) / dead_time - 1) < 0.02:
        return []
    return [
        f"the dwells are multiples of {format_duration(tick)}, which biases the dead-time correction; "
        f"give --resolution {format_duration(tick).replace(' ', '')}"
    ]


def impose(gaps: Floats, marks: Codes, dead_time: float, in_sweeps: bool) -> tuple[Floats, Integers, int]:
    """The apparent dwells, the events that bound them, and how many dwells were too short.

    Repeated states must already be merged. A short dwell, and the dwell of the same state after it, join the
    one before. The last event is kept only if it ends a segment, since its own dwell may yet prove short.
    """
    short = np.append(gaps < dead_time * (1 - _ROUNDING), False)
    opens = np.append(True, np.isnan(gaps))
    candidates = np.flatnonzero(opens | (marks == UNSEEN) | ~(short | np.append(np.isnan(gaps), True)))
    # A segment that opens with a short dwell really opens at its first resolved one.
    unresolved = (opens & short)[candidates]
    changes = np.append(True, (marks[candidates[1:]] != marks[candidates[:-1]]) | unresolved[:-1])
    kept = candidates[changes | opens[candidates]]
    merged = np.add.reduceat(gaps[: kept[-1]], kept[:-1]) if len(kept) > 1 else gaps[:0]
    # A segment that ends on a missed dwell of another state leaves its last apparent dwell unfinished,
    # as that of a sweep is anyway.
    unfinished = (marks[kept[1:]] == UNSEEN) & (marks[kept[1:] - 1] != marks[kept[:-1]]) & (not in_sweeps)
    return np.where(short[kept[:-1]] | unfinished, np.nan, merged), kept, int(short.sum())
