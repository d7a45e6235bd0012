"""Telling a step of the clock from senders that lag, by the events that follow a jump.

After a step, the stream goes on at the new times as it did at the old. With senders, the old times come back.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamfit.clock.ordering.scales import FEWEST_WITNESSES, MAX_LAG, offsets_from
from streamfit.clock.ordering.state import State
from streamfit.support.arrays import Flags, Floats, Integers

# The new times must go on for this long, and for this many times the lateness or a recent step, to be a step.
# Two senders that flush together look like one for two of their periods.
_PATIENCE, _PATIENCE_LATENESSES = 20e9, 3
# Of two clocks that cannot be merged, the stream follows the other once it has this share of the events.
_MAJORITY = 0.7
# A stream is in order if under this share of its events is not.
_ORDERLY_SHARE = 0.01
# After a step, a stream in disorder shows at least this share of its usual disorder, and of its usual depth.
_LIKENESS = 0.25


class Finding(Enum):
    LAGGING = auto()  # the jump is to a sender that is behind the others
    STEP = auto()  # the stream goes on at the new times
    OTHER_CLOCK = auto()  # the new times are too far off to merge, and the stream stays where it is


class Verdict(NamedTuple):
    finding: Finding
    stayed: Flags | None = None  # after a step: the events that were still stamped before it


def judge(state: State, times: Integers, one_source: bool, is_final: bool) -> Verdict | None:
    """The verdict on the jump to `times[0]`; None if it takes more events.

    A stream of states or counts has `one_source`, so nothing in it can lag far.
    """
    offsets = offsets_from(int(state["frontier"]), times)
    is_wary = state["frontier"] < state["wary_until"]
    limit, recent_step = max(MAX_LAG, state["deep"]), state["last_step"] if is_wary else 0.0
    patience = max(_PATIENCE, _PATIENCE_LATENESSES * state["lateness"])
    if abs(offsets[0]) > limit:
        waits = (is_wary or state["lateness"] > 0) and not one_source and not is_final
        return _between_clocks(offsets, patience if waits else 0.0)
    # A wild stamp says nothing, so it stands for the one before it.
    offsets = offsets[np.maximum.accumulate(np.arange(len(offsets)) * (abs(offsets) <= limit))]
    # The same record sent again, or a sweep that starts at zero. But senders share a coarse first tick.
    starts_again = times[0] == state["segment_start"] and (times[1:] != times[:-1]).all()
    if len(offsets) >= FEWEST_WITNESSES and (one_source or starts_again):
        return Verdict(Finding.STEP)
    patience = max(patience, _PATIENCE_LATENESSES * min(recent_step, limit))
    return _within_lag_limit(state, offsets, patience, is_final)


def _between_clocks(offsets: Floats, patience: float) -> Verdict | None:
    moved = abs(offsets - offsets[0]) < abs(offsets)
    if patience and max(_progress(offsets[moved]), _progress(offsets[~moved])) < patience:
        return None
    if moved.mean() > _MAJORITY and moved.sum() >= FEWEST_WITNESSES:
        return Verdict(Finding.STEP, ~moved)
    return Verdict(Finding.OTHER_CLOCK)


def _within_lag_limit(state: State, offsets: Floats, patience: float, is_final: bool) -> Verdict | None:
    depth, lateness = -offsets[0], state["lateness"]
    usual = max(state["deep"], lateness)
    if depth <= _PATIENCE_LATENESSES * lateness or len(offsets) < FEWEST_WITNESSES:
        return Verdict(Finding.LAGGING) if is_final or lateness else None
    # For one lateness after a step, senders still deliver what they stamped before it.
    in_flight = int(state["held"]) if lateness else 0
    later = offsets[in_flight:]
    reached = np.maximum.accumulate(later)
    fell_again = np.count_nonzero(reached - later > max(lateness, _LIKENESS * usual)) >= FEWEST_WITNESSES
    came_back = ((np.diff(reached) > max(usual, depth) / 2) & (reached[1:] >= -usual)).any()
    if fell_again or came_back:
        return Verdict(Finding.LAGGING)
    # The backlog of a sender that had stalled is in order, where the stream as a whole is not.
    disorder = state["depths"].sum() / max(
        state["depths_events"] + state["arrivals"] - state["epoch_arrivals"], 1
    )
    behind = offsets[offsets < -lateness]
    if disorder > _ORDERLY_SHARE and np.mean(behind < np.maximum.accumulate(behind)) < _LIKENESS * disorder:
        return Verdict(Finding.LAGGING) if is_final or _progress(offsets) >= depth + lateness else None
    if not is_final and (len(later) < in_flight or _progress(offsets) < patience):
        return None
    return Verdict(Finding.STEP, (offsets >= -lateness) & (np.arange(len(offsets)) < in_flight))


def _progress(offsets: Floats) -> float:
    """How far these times have come from the first, whatever a few stragglers say."""
    return float(np.median(offsets[-1 - len(offsets) // 8 :]) - offsets[0]) if len(offsets) else 0.0
