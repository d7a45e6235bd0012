"""Noticing a collapse or a surge within tens of events, long before a block could show it.

Gaps are taken in small groups. The rate has shifted once groups in a row take much more or less time than
any that the stream has shown. No model is involved, so bursts and heavy tails set their own bounds.
"""

import math
from typing import Any

import numpy as np

from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel, part

# A group's length is its mean gap without its longest, so that one lull or outage counts for nothing.
GROUP = 16
# All lengths are kept as logarithms. A group counts by how much further than this it is beyond the bounds; a
# shift is at least two groups in a row whose counts add up to this; and a run of more groups is no shift.
_SLACK, _EVIDENCE, _LONGEST_RUN = math.log(1.25), math.log(4), 6
# A shift is also by this factor from the typical group: much more while the bounds rest on few groups.
_LEAST_SHIFT, _LEAST_YOUNG_SHIFT = math.log(5), math.log(30)
_FEWEST_GROUPS, _YOUNG_GROUPS = 5, 64
# A shift among a stream's first gaps is followed, but is no news: it is often a phase's first visit.
UNANNOUNCED_GAPS = 2000

FIELDS = [
    ("position", "i8"),  # the gaps so far
    # The open group.
    ("total", "f8"),
    ("longest", "f8"),
    ("observed", "i8"),
    # The groups since the last shift: their number and mean, and their bounds in this window and the last.
    ("groups", "i8"),
    ("typical", "f8"),
    ("lowest", "f8", 2),
    ("highest", "f8", 2),
    # The run of groups beyond the bounds.
    ("run_groups", "i8"),
    ("run_evidence", "f8"),  # above zero for longer groups, below for shorter
    ("run_total", "f8"),
    ("run_extreme", "f8"),
    ("shifted_at", "i8", 2),  # the positions of the last two shifts, or 0
]
BOUNDS = np.dtype(FIELDS, align=True)


def new_bounds() -> Any:
    """An array of one record, which is how a kernel can change it."""
    return np.zeros(1, BOUNDS)


def shifts_in(bounds: Any, gaps: Floats, first: int, window: int) -> list[tuple[int, int]]:
    """Take the gaps from `first`. Returns the position at which each shift showed, and the gaps since it."""
    shifts = []
    while first < len(gaps):
        first, since = _first_shift(bounds, gaps, first, window)
        if since:
            shifts.append((first, since))
    return shifts


@kernel
def _first_shift(records: Any, gaps: Floats, first: int, window: int) -> tuple[int, int]:
    """Take gaps from `first` until a shift shows. Returns the next row, and the gaps since a shift or 0."""
    bounds = records[0]
    for row in range(first, len(gaps)):
        if gaps[row] >= 0:
            bounds.total += gaps[row]
            bounds.longest, bounds.observed = max(bounds.longest, gaps[row]), bounds.observed + 1
        bounds.position += 1
        if not bounds.position % GROUP:
            total, observed = bounds.total - bounds.longest, bounds.observed - 1
            bounds.total, bounds.longest, bounds.observed = 0.0, 0.0, 0
            is_telling = observed >= GROUP // 2 and total > 0
            groups = _add(bounds, math.log(total / observed), window) if is_telling else 0
            if groups:
                return row + 1, (groups - 1) * GROUP  # the first group may begin before the shift
    return len(gaps), 0


@part
def _add(bounds: Any, length: float, window: int) -> int:
    """Returns the groups since a shift, if this one shows it."""
    above = length - max(bounds.highest[0], bounds.highest[1]) - _SLACK
    below = min(bounds.lowest[0], bounds.lowest[1]) - length - _SLACK
    evidence = max(above, 0.0) - max(below, 0.0) if bounds.groups >= _FEWEST_GROUPS else 0.0
    if bounds.run_groups and (evidence * bounds.run_evidence <= 0 or bounds.run_groups == _LONGEST_RUN):
        _widen(bounds, bounds.run_extreme, window)
        bounds.run_groups, evidence = 0, 0.0
    if not evidence:
        _widen(bounds, length, window)
        return 0
    if not bounds.run_groups:
        bounds.run_evidence, bounds.run_total, bounds.run_extreme = 0.0, 0.0, length
    groups = bounds.run_groups = bounds.run_groups + 1
    bounds.run_evidence += evidence
    bounds.run_total += length
    bounds.run_extreme = max(bounds.run_extreme, length) if evidence > 0 else min(bounds.run_extreme, length)
    least = _LEAST_SHIFT if bounds.groups >= _YOUNG_GROUPS else _LEAST_YOUNG_SHIFT
    if groups < 2 or abs(bounds.run_evidence) < _EVIDENCE or abs(length - bounds.typical) < least:
        return 0
    # A fall and its recovery are followed. A third shift within a window is the stream's nature.
    if bounds.shifted_at[0] and bounds.position - bounds.shifted_at[0] < window:
        return 0
    bounds.shifted_at[0], bounds.shifted_at[1] = bounds.shifted_at[1], bounds.position
    bounds.groups = bounds.run_groups = 0
    _widen(bounds, length, window)
    return int(groups)


@part
def _widen(bounds: Any, length: float, window: int) -> None:
    groups_a_window = max(window // GROUP, _YOUNG_GROUPS)
    if not bounds.groups:
        bounds.lowest[1] = bounds.highest[1] = length
    if not bounds.groups % groups_a_window:
        bounds.lowest[0], bounds.highest[0] = bounds.lowest[1], bounds.highest[1]
        bounds.lowest[1] = bounds.highest[1] = length
    bounds.lowest[1], bounds.highest[1] = min(bounds.lowest[1], length), max(bounds.highest[1], length)
    bounds.groups += 1
    bounds.typical += (length - bounds.typical) / min(bounds.groups, _YOUNG_GROUPS)
