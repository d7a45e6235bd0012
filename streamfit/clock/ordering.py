"""Putting times in order: sorting, wild stamps and clocks that step back. Files and streams share it."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Floats, Integers

# A stamp is far from the rest beyond this many ordinary gaps.
_FAR_GAPS = 1000
# A last gap of this share of that waits for the next event to confirm it.
_NOTABLE_SHARE = 0.05
# A jump back is a step of the clock if this many events stay back, and it is deep: far, or for slow
# streams 100 gaps and ten minutes. Anything shallower is disorder.
STEP_EVENTS = 32
_STEP_GAPS, _STEP_NANOSECONDS = 100, 600e9
# A jump ahead is believed once this many events agree with it.
AHEAD_EVENTS = 4
# A run of fewer stamps far ahead is wild; after a longer one, the return is a step.
_LEVEL_EVENTS = 8
_MANY_STEPS = 4
# Where nearly all times tie, the tick is taken to be at most a day.
_LONGEST_TICK = 86_400e9


class Arrangement(NamedTuple):
    stamps: Stamps  # in order within each segment, followed by the undecided ones as they came
    undecided: int
    displacement: int  # the most events that any one was found behind
    notable: float  # nanoseconds: a longer last gap waits for the next event to confirm it


def arrange(
    stamps: Stamps, earlier: Integers, faults: bool, final: bool, tally: Counter[str], room: int = 0
) -> Arrangement:
    """Order events that follow the already accepted times `earlier`, and count what that took.

    Unless `final`, trailing events that later ones may yet show to be a fault are left undecided.
    `room` is how many events a stream may hold back; more than the default lets deeper disorder be sorted.
    """
    times = np.concatenate([earlier, stamps.times])
    offsets = (times // 2 - times[len(times) // 2] // 2) * 2.0  # halved, since differences may overflow
    pace, far = _scales(offsets)
    notable, rises = far * _NOTABLE_SHARE, offsets[1:] - offsets[:-1]
    if stamps.breaks is None and len(rises) and rises.min() > 0 and rises.max() <= notable:
        return Arrangement(stamps, 0, 0, notable)  # the usual case: nothing below would find a fault
    sortable = room * pace if room > _FAR_GAPS else 0.0
    cuts = [] if stamps.breaks is None else (np.flatnonzero(stamps.breaks) + len(earlier)).tolist()
    end = len(times)
    steps: list[int] = []
    if faults:
        deep = max(min(far, max(_STEP_GAPS * pace, _STEP_NANOSECONDS)), sortable)
        steps, end = _clock_steps(offsets, cuts, len(earlier), deep, final)
    tally["clock_step"] += len(steps)
    edges = sorted({0, *cuts, *steps, end} - set(range(end + 1, len(times))))
    rows: list[Integers] = []
    starts, placed, displacement = [], 0, 0
    for first, last in pairwise(edges):
        kept = np.arange(first, last)
        if faults and (last == end or (np.diff(offsets[first:last]) < 0).any()):
            wild, settled = _wild(offsets[first:last], far, final or last < len(times))
            if first < len(earlier):
                wild &= times[first:last] > earlier[-1]  # anything earlier is accepted already, or late
            settled = max(settled, len(earlier) - first)
            end = first + settled if last == end else end
            tally["wild"] += int(wild[:settled].sum())
            kept = kept[:settled][~wild[:settled]]
        kept = kept[kept >= len(earlier)]
        if first < len(earlier) and (late := times[kept] < earlier[-1]).any():
            tally["late"] += int(late.sum())
            behind = offsets[len(earlier) - 1] - offsets[kept[late]].min()
            displacement = max(displacement, int(behind / pace) + 1 if behind < max(far, sortable) else 0)
            kept = kept[~late]
        if len(kept) and (behind_others := times[kept] < np.maximum.accumulate(times[kept])).any():
            tally["reordered"] += int(behind_others.sum())
            order = np.argsort(times[kept], kind="stable")
            displacement, kept = max(displacement, int((order - np.arange(len(order))).max())), kept[order]
        if len(kept) and (first > 0 or first in cuts):
            starts.append(placed)
        rows.append(kept)
        placed += len(kept)
    ordered = stamps[np.concatenate([*rows, np.arange(end, len(times))]) - len(earlier)]
    if ordered.breaks is not None:
        ordered.breaks[:placed] = False
    return Arrangement(
        ordered.broken_at(starts) if starts else ordered, len(times) - end, displacement, notable
    )


def _scales(offsets: Floats) -> tuple[float, float]:
    """The mean gap without the longest few, and how far from all others a stamp must be to be suspect."""
    gaps = np.diff(np.sort(offsets))
    positive = np.sort(gaps[gaps > 0])
    if len(positive) < 4:
        if len(gaps) < STEP_EVENTS:
            return 1.0, np.inf
        tick = float(positive.min(initial=_LONGEST_TICK))
        return tick * max(len(positive), 1) / len(gaps), 20 * tick
    usual = positive[: len(positive) - max(2, len(positive) // 50)]
    pace = float(usual.sum() / (len(gaps) - len(positive) + len(usual)))
    return pace, max(_FAR_GAPS * pace, 20 * float(usual[-1]))


def _clock_steps(
    offsets: Floats, cuts: list[int], known: int, deep: float, final: bool
) -> tuple[list[int], int]:
    """Where the clock stepped back and stayed, and where the events that may yet prove a step begin."""
    steps: list[int] = []
    if 0 < known < len(offsets) and known not in cuts and offsets[known] < offsets[known - 1]:
        # A few stamps that ran ahead were accepted. Once more events stay behind them, those are believed.
        ahead = int(np.count_nonzero(offsets[:known] > offsets[known]))
        after = offsets[known : known + ahead + AHEAD_EVENTS]
        if ahead < min(known, _LEVEL_EVENTS) and after.max() < offsets[known - 1]:
            if len(after) == ahead + AHEAD_EVENTS:
                steps.append(known)
            elif not final:
                return steps, known
    backward = np.flatnonzero(np.diff(offsets) < -deep) + 1
    if len(backward) > max(8, len(offsets) // STEP_EVENTS):
        return steps, len(offsets)  # a shuffled or reversed record, not a stepping clock
    for row in sorted(set(backward.tolist()) - {*cuts, *steps}):
        # Accepted stamps can no longer be left out as wild, so only the last of them speaks against a step.
        before, after = (
            offsets[max(row - _LEVEL_EVENTS, known - 1, 0) : row],
            offsets[row : row + STEP_EVENTS],
        )
        if row >= (known or _LEVEL_EVENTS) and after.max() < before.min() - deep / 2:
            if len(after) < STEP_EVENTS and not final:
                return steps, row
            # At the very end of a record, fewer events must do.
            if len(after) >= AHEAD_EVENTS:
                steps.append(row)
    return [] if final and _take_turns(offsets, steps) else steps, len(offsets)


def _take_turns(offsets: Floats, steps: list[int]) -> bool:
    """Whether these are senders that deliver in batches: many short steps, over much of the time."""
    depths = [offsets[row - 1] - offsets[row] for row in steps]
    return len(steps) >= _MANY_STEPS and bool(4 * max(depths) < np.ptp(offsets) < 10 * sum(depths))


def _wild(offsets: Floats, far: float, final: bool) -> tuple[np.ndarray, int]:
    """Stamps far outside the span of all others and out of turn, and how many events can be judged so far."""
    ordered, few = np.sort(offsets), min(max(_LEVEL_EVENTS, len(offsets) // 100), (len(offsets) - 1) // 2)
    reach = max(far, ordered[-1 - few] - ordered[few])
    jumps = np.flatnonzero(np.diff(ordered) > reach)
    high = min(ordered[jumps[jumps >= len(ordered) - 1 - few]], default=np.inf)
    low = max(ordered[jumps[jumps < few] + 1], default=-np.inf)
    normal = np.flatnonzero((offsets >= low) & (offsets <= high))
    rows = np.arange(len(offsets))
    wild = ((offsets > high) & (rows < normal[-1])) | ((offsets < low) & (rows > normal[0]))
    trailing = len(offsets) - 1 - int(normal[-1])
    if final or trailing >= AHEAD_EVENTS or not (offsets[normal[-1] :] > high).any():
        unconfirmed = not final and len(offsets) > 1 and offsets[-1] - offsets[-2] > far * _NOTABLE_SHARE
        return wild, len(offsets) - bool(unconfirmed)
    return wild, int(normal[-1]) + 1


def gaps_between(stamps: Stamps) -> Floats:
    """Seconds from each ordered event to the next, NaN at breaks."""
    gaps = (stamps.times[1:] - stamps.times[:-1]).view(np.uint64) / 1e9
    if stamps.breaks is not None:
        gaps[stamps.breaks[1:]] = np.nan
    return gaps
