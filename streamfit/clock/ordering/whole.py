"""Putting a whole record in order: sorting, wild stamps and clocks that step back."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamfit.clock.ordering.buffer import Due, ReorderBuffer
from streamfit.clock.ordering.scales import (
    FEWEST_WITNESSES,
    LEVEL_EVENTS,
    MAX_LAG,
    STEP_EVENTS,
    offsets_from,
    scales,
)
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Flags, Floats, Integers

# This share of a record's gaps may be faults, and says nothing of its scales.
_UNUSUAL_SHARE = 0.02
# Jumps back are senders taking turns if there are this many, and together they cover this share of the time.
_MANY_JUMPS, _COVERED_SHARE = 4, 0.1
# A record is newest first if this share of its changes of time are falls. Shuffled times give one half.
_FALLING_SHARE = 0.8
# Below this, times do not go on with their rows. Two clocks far apart, taking turns, give one half.
_SHUFFLED_CORRELATION = 0.3
# Delays are each event's own if this share of the times fall, more senders than this would be needed, and the
# 99th percentile of the delays is this many medians. An exponential gives 6.6, and evenly spread lags 2.
_SCATTERED_SHARE, _FEW_SENDERS, _LONG_TAIL = 0.25, 4, 4


def is_newest_first(times: Integers) -> bool:
    falls, rises = np.count_nonzero(times[1:] < times[:-1]), np.count_nonzero(times[1:] > times[:-1])
    return bool(falls >= FEWEST_WITNESSES and falls > _FALLING_SHARE * (falls + rises))


def is_shuffled(times: Integers) -> bool:
    """Whether the times fail to rise with their rows, by rank correlation."""
    if len(times) < FEWEST_WITNESSES:
        return False
    return bool(
        np.corrcoef(times.argsort(kind="stable"), np.arange(len(times)))[0, 1] < _SHUFFLED_CORRELATION
    )


def has_own_delays(times: Integers) -> bool:
    """Whether each event is late by its own amount, as when a request's start is logged at its end.

    Senders that lag each keep their own order, and lag by a steady amount or by batches.
    """
    depths = np.maximum.accumulate(times) / 1.0 - times
    falls, rises = np.count_nonzero(times[1:] < times[:-1]), np.count_nonzero(times[1:] > times[:-1])
    if falls <= _SCATTERED_SHARE * (falls + rises) or not depths.any():
        return False
    senders: list[int] = []  # the fewest that could each be in order: their latest times, negated
    for time in (-times).tolist():
        place = bisect_left(senders, time)
        senders[place : place + 1] = [time]
        if len(senders) > _FEW_SENDERS:
            median, tail = np.quantile(depths[depths > 0], [0.5, 0.99])
            return bool(tail > _LONG_TAIL * median)
    return False


def in_order(stamps: Stamps, faults: bool, tally: Counter[str], span: float = 0.0) -> Stamps:
    """The events sorted within each segment, with a break at each step of the clock and no wild stamps.

    If they are only a part of a record, `span` is that of the whole, within which no stamp is wild.
    """
    if stamps.breaks is None and is_newest_first(stamps.times):
        # Read backwards, a long pause is no step of the clock, and events at one time are in turn.
        others: Counter[str] = Counter()
        ordered = in_order(stamps[np.arange(len(stamps))[::-1]], faults, others, span)
        others["reordered"] = int(np.count_nonzero(stamps.times < np.maximum.accumulate(stamps.times)))
        tally.update(others)
        return ordered
    times = stamps.times
    offsets = offsets_from(int(times[len(times) // 2]), times)
    cuts = [] if stamps.breaks is None else np.flatnonzero(stamps.breaks).tolist()
    far, deep = _record_scales(offsets)
    falls = -np.diff(offsets, prepend=offsets[0])
    falls[cuts] = 0
    steps = _clock_steps(offsets, falls, deep) if faults else []
    lags = np.flatnonzero((falls > 0) & (falls <= max(MAX_LAG, deep)))
    if steps and not cuts and _are_senders(offsets, falls, lags):
        return _as_a_stream(stamps, float(np.quantile(falls[lags], 0.75)), tally)
    steps = [] if _are_senders(offsets, falls, np.array(steps, np.int64)) else steps
    tally["clock_step"] += len(steps)
    rows, starts, placed = [], [], 0
    for first, last in pairwise(sorted({0, *cuts, *steps, len(times)})):
        kept = np.arange(first, last)
        if faults and (np.diff(offsets[first:last]) < 0).any():
            kept = kept[~_wild(offsets[first:last], max(far, span))]
            tally["wild"] += last - first - len(kept)
        if (behind := times[kept] < np.maximum.accumulate(times[kept])).any():
            tally["reordered"] += int(behind.sum())
            kept = kept[np.argsort(times[kept], kind="stable")]
        starts += [placed] if first or first in cuts else []
        rows.append(kept)
        placed += len(kept)
    ordered = replace(stamps, times=times, breaks=None)[np.concatenate(rows)]
    return ordered.broken_at(starts) if starts else ordered


def _as_a_stream(stamps: Stamps, lateness: float, tally: Counter[str]) -> Stamps:
    """Among senders, a step is told from a lag as in a stream; but nothing is released early, or is late."""
    buffer, rows = ReorderBuffer(marked=True, one_source=False), np.arange(len(stamps), dtype=np.int32)
    buffer.state["lateness"] = lateness

    def never_due() -> Due:
        return Due(len(rows) + 1)

    releases = [*buffer.push(Stamps(stamps.times, rows), never_due, tally), *buffer.flush(never_due, tally)]
    ordered = Stamps.concatenate([release.stamps for release in releases])
    assert ordered.marks is not None
    return replace(stamps[ordered.marks.astype(np.int64)], breaks=ordered.breaks)


def _record_scales(offsets: Floats) -> tuple[float, float]:
    gaps = np.sort(np.diff(np.sort(offsets)))
    rises = gaps[gaps > 0]
    unusual = max(int(len(rises) * _UNUSUAL_SHARE) - 2, 0)  # `scales` allows for two
    return scales(rises[: len(rises) - unusual], float(len(gaps) - unusual))[1:]


def _clock_steps(offsets: Floats, falls: Floats, deep: float) -> list[int]:
    """Where the clock stepped back and stayed."""
    backward = np.flatnonzero(falls > deep)
    if len(backward) > max(LEVEL_EVENTS, len(offsets) // STEP_EVENTS):
        return []  # a shuffled or reversed record, not a stepping clock
    steps = []
    for row in backward.tolist():
        before, after = offsets[max(row - LEVEL_EVENTS, 0) : row], offsets[row : row + STEP_EVENTS]
        if row >= LEVEL_EVENTS and len(after) >= FEWEST_WITNESSES and after.max() < before.min() - deep / 2:
            steps.append(row)
    return steps


def _are_senders(offsets: Floats, falls: Floats, rows: np.ndarray) -> bool:
    """Whether these jumps back are senders with batches: many, moving on, and over much of the time."""
    if len(rows) < _MANY_JUMPS:
        return False
    # Sweeps each start again where the first did, and senders move on.
    length = float(np.ptp(offsets[rows]))
    return bool(falls[rows].sum() > _COVERED_SHARE * length and length > np.median(falls[rows]) / 2)


def _wild(offsets: Floats, far: float) -> Flags:
    """Stamps far outside the span of all others, and out of turn."""
    ordered, few = np.sort(offsets), min(max(LEVEL_EVENTS, len(offsets) // 100), (len(offsets) - 1) // 2)
    limit = max(far, ordered[-1 - few] - ordered[few])
    jumps = np.flatnonzero(np.diff(ordered) > limit)
    high = min(ordered[jumps[jumps >= len(ordered) - 1 - few]], default=np.inf)
    low = max(ordered[jumps[jumps < few] + 1], default=-np.inf)
    normal = np.flatnonzero((offsets >= low) & (offsets <= high))
    rows = np.arange(len(offsets))
    return np.asarray(((offsets > high) & (rows < normal[-1])) | ((offsets < low) & (rows > normal[0])))
