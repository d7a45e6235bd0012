"""Telling a step of the clock from senders that lag, by the events that follow a jump.

After a step, the stream goes on at the new times as it did at the old. With senders, the old times come back.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamfit.clock.ordering.scales import (
    FEWEST_WITNESSES,
    GLITCH_EVENTS,
    LONGEST_ABSENCE,
    MAX_LAG,
    SPARSE,
    offsets_from,
)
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
# What looks like a backlog is taken as a step once it has gone on for this long without catching up.
_LONGEST_BACKLOG = 1800e9
# More glitches than this while a jump is judged are a sender.
_MOST_GLITCHES = 2
# A sender of counts keeps its period to this share, and shares its stream if that is this many mean gaps.
_JITTER, _SHARED_PERIOD = 0.15, 1.5


class Finding(Enum):
    LAGGING = auto()  # the jump is to a sender that is behind the others
    STEP = auto()  # the stream goes on at the new times
    OTHER_CLOCK = auto()  # the new times are too far off to merge, and the stream stays where it is


class Verdict(NamedTuple):
    finding: Finding
    stayed: Flags | None = None  # after a step: the events that were still stamped before it


def judge(state: State, times: Integers, one_source: bool, is_final: bool) -> Verdict | None:
    """The verdict on the jump to `times[0]`; None if it takes more events.

    A stream of states or counts has `one_source`, so nothing in it can lag far, unless several
    senders of counts prove to share it.
    """
    offsets = offsets_from(int(state["frontier"]), times)
    is_wary = state["frontier"] < state["wary_until"]
    limit, recent_step = max(MAX_LAG, state["deep"]), state["last_step"] if is_wary else 0.0
    patience = max(_PATIENCE, _PATIENCE_LATENESSES * state["lateness"])
    if one_source and _is_backlog_of_counts(state, offsets):
        return Verdict(Finding.OTHER_CLOCK if -offsets[0] > limit else Finding.LAGGING)
    if abs(offsets[0]) > limit:
        return _between_clocks(state, offsets, patience, can_wait=not one_source and not is_final)
    # A wild stamp says nothing, so it stands for the one before it.
    offsets = offsets[np.maximum.accumulate(np.arange(len(offsets)) * (abs(offsets) <= limit))]
    # The same record sent again, or a sweep that starts at zero. But senders share a coarse first tick.
    starts_again = times[0] == state["segment_start"] and (times[1:] != times[:-1]).all()
    if len(offsets) >= FEWEST_WITNESSES and (one_source or starts_again):
        return Verdict(Finding.STEP)
    patience = max(patience, _PATIENCE_LATENESSES * min(recent_step, -offsets[0]))
    return _within_lag_limit(state, offsets, patience, is_final)


def _is_backlog_of_counts(state: State, offsets: Floats) -> bool:
    """One sender's lines come at a steady period, and less often than those of all the senders together."""
    if not 0 < -offsets[0] <= 2 * _LONGEST_BACKLOG or len(offsets) < FEWEST_WITNESSES:
        return False
    low, period, high = np.quantile(np.diff(offsets[:GLITCH_EVENTS]), [0.2, 0.5, 0.8])
    return bool(high - low < _JITTER * period and period > _SHARED_PERIOD * state["mean_gap"] > 0)


def _between_clocks(state: State, offsets: Floats, patience: float, can_wait: bool) -> Verdict | None:
    """The stream moves to another clock only if that has most of the events, once all senders have spoken."""
    moved = abs(offsets - offsets[0]) < abs(offsets)
    stayed = ~moved
    new, old = _progress(offsets[moved]), _progress(offsets[stayed])
    is_majority = moved.sum() >= max(_MAJORITY / (1 - _MAJORITY) * stayed.sum(), FEWEST_WITNESSES)
    is_sparse = new > SPARSE * moved.sum() * max(state["mean_gap"], state["block_mean_gap"])
    # Order alone is weak evidence, and mistaking a step for a backlog loses as long as the step is deep.
    is_orderly = 0 < -offsets[0] <= _LONGEST_BACKLOG and _is_too_orderly(state, offsets[moved])
    if state["lateness"] and (is_sparse or is_orderly):
        # One of several senders. If this is its backlog, it will catch up with the others.
        patience = max(patience, LONGEST_ABSENCE, min(-offsets[0], _LONGEST_BACKLOG))
    elif is_sparse or state["frontier"] < state["wary_until"]:
        patience = max(patience, LONGEST_ABSENCE)
    elif not state["lateness"]:
        patience = 0.0
    if not is_majority and old >= max(_PATIENCE, state["lateness"]):
        return Verdict(Finding.OTHER_CLOCK)
    if can_wait and patience and max(new, old) < patience:
        return None
    return Verdict(Finding.STEP, stayed) if is_majority else Verdict(Finding.OTHER_CLOCK)


def _within_lag_limit(state: State, offsets: Floats, patience: float, is_final: bool) -> Verdict | None:
    depth, lateness = -offsets[0], state["lateness"]
    usual = max(state["deep"], lateness)
    if depth <= _PATIENCE_LATENESSES * lateness or len(offsets) < FEWEST_WITNESSES:
        return Verdict(Finding.LAGGING) if is_final or lateness else None
    # For one lateness after a step, senders still deliver what they stamped before it.
    in_flight = int(state["held"]) if lateness else 0
    fall = max(lateness, _LIKENESS * usual)
    later = _without_glitches(offsets[in_flight:], fall, depth, is_final)
    offsets = np.append(offsets[:in_flight], later)
    reached = np.maximum.accumulate(later)
    # Senders take turns again and again, or after reaching the old times. One other fall is another step.
    falls = np.flatnonzero(np.diff(later) < -fall)
    take_turns = len(falls) > 1 or (reached[falls] > -_LIKENESS * depth).any()
    fell_again = take_turns and np.count_nonzero(reached - later > fall) >= FEWEST_WITNESSES
    came_back = ((np.diff(reached) > max(usual, depth) / 2) & (reached[1:] >= -usual)).any()
    if fell_again or came_back:
        return Verdict(Finding.LAGGING)
    if _is_too_orderly(state, offsets[offsets < -lateness]):
        return Verdict(Finding.LAGGING) if is_final or _progress(offsets) >= depth + lateness else None
    if not is_final and (len(offsets) < 2 * in_flight or _progress(offsets) < patience):
        return None
    return Verdict(Finding.STEP, (offsets >= -lateness) & (np.arange(len(offsets)) < in_flight))


def _is_too_orderly(state: State, offsets: Floats) -> bool:
    """One sender's backlog is in order, where the stream as a whole is not."""
    events = state["depths_events"] + state["arrivals"] - state["epoch_arrivals"]
    disorder = state["depths"].sum() / max(events, 1)
    own = np.count_nonzero(offsets < np.maximum.accumulate(offsets))
    return bool(disorder > _ORDERLY_SHARE and own < _LIKENESS * disorder * len(offsets))


def _without_glitches(offsets: Floats, least: float, depth: float, is_final: bool) -> Floats:
    """Leave out a few short runs that jump by over `least` and back, unless they are at the old times."""
    jumps = np.flatnonzero(abs(np.diff(offsets)) > least) + 1
    firsts, ends = jumps[:-1], jumps[1:]
    is_glitch = (
        (ends - firsts <= GLITCH_EVENTS)
        & (abs(offsets[ends] - offsets[firsts - 1]) < abs(offsets[firsts] - offsets[firsts - 1]) / 2)
        & (abs(offsets[firsts]) > _LIKENESS * depth)
    )
    kept = np.ones(len(offsets), bool)
    if is_glitch.sum() <= _MOST_GLITCHES:
        for first, end in zip(firsts[is_glitch], ends[is_glitch], strict=True):
            kept[first:end] = False
    if len(jumps) and len(offsets) - jumps[-1] <= GLITCH_EVENTS and not is_final:
        kept[jumps[-1] :] = False  # too soon to tell
    return offsets[kept]


def _progress(offsets: Floats) -> float:
    """How far these times have come from the first, whatever a few stragglers say."""
    return float(np.median(offsets[-1 - len(offsets) // 8 :]) - offsets[0]) if len(offsets) else 0.0
