"""Learning how late a stream's events come, and keeping count of those that were lost all the same."""

import numpy as np

from streamfit.clock.ordering.scales import GLITCH_EVENTS, LONGEST_ABSENCE, span
from streamfit.clock.ordering.state import BINS_A_DOUBLING, DEPTH_BINS, State
from streamfit.support.compiling import inlined, kernel, part

# Waiting delays every update, so the latest of events, up to this share, are not waited for.
_TOLERATED_SHARE = 1e-4
# Flushes jitter, so the watermark allows this many times the lateness that has been seen.
MARGIN = 1.3
# What has been seen counts half after each epoch: this long, this many times the lateness, and this many
# events. So a sender that has left stops delaying the rest.
_EPOCH, _EPOCH_LATENESSES, _EPOCH_EVENTS = 60e9, 4, 1000
# One shallow event is enough to wait for, until it has been halved three times.
_FADED = 0.2
# A lag longer than this is waited for only while it recurs: within this many latenesses, or if it has come
# just once, within `LONGEST_ABSENCE` or this many mean gaps.
_HARMLESS_LAG, _RECURRENCE_LATENESSES, _ABSENT_GAPS = 30e9, 2, 200
# Events are of one delivery until the frontier has moved by this share of their lag.
_DELIVERY_SHARE = 1 / 16
# A span of the lost share is this long, this many times the lateness, and this many events.
_LOSS_SPAN, _LOSS_SPAN_LATENESSES, _LOSS_SPAN_EVENTS = 1e9, 2, 1000
# A slow stream would take hours to bring so many, so this many will do after this long.
_SLOW_SPAN_EVENTS, _SLOW_SPAN = 50, 900e9
# A loss has ended when a span that lost over the first share is followed by one that lost under the second.
_HEAVY_LOSS, _SLIGHT_LOSS = 0.05, 0.01


@inlined
def note_depth(state: State, depth: float) -> None:
    """An event came this far behind the frontier."""
    state.depths[_bin_of(depth)] += 1
    if depth * MARGIN > state.lateness:
        state.lateness = max(state.lateness, _needed(state))
    if depth > _HARMLESS_LAG / 2:
        _note_lag(state, depth)


@inlined
def _bin_of(depth: float) -> int:
    # A float's exponent and first two bits are its logarithm, in quarters of a doubling.
    quarters = (np.float64(max(depth, 1.0)).view(np.int64) >> 50) - 1023 * BINS_A_DOUBLING
    return min(int(quarters), DEPTH_BINS - 1)


@part
def _note_lag(state: State, depth: float) -> None:
    since = abs(span(state.frontier, state.lag_seen))
    if since <= _DELIVERY_SHARE * state.lag and depth <= 2 * state.lag:
        state.lag = max(state.lag, depth)
    elif 2 * depth > state.lateness:
        state.lag_recurs = depth <= 2 * state.lag and since <= 2 * _RECURRENCE_LATENESSES * depth
        state.lag, state.lag_seen, state.lesser_lag = depth, state.frontier, 0.0
    else:
        state.lesser_lag = max(state.lesser_lag, depth)


@part
def forget_past_lag(state: State) -> None:
    """Stop waiting for a long lag that has not come again, such as a stalled sender's backlog."""
    if state.lateness <= 2 * _HARMLESS_LAG:
        return
    if not state.lag:  # the lateness came with an older snapshot
        state.lag, state.lag_seen, state.lag_recurs = state.lateness / MARGIN, state.frontier, True
    patience = max(LONGEST_ABSENCE, _ABSENT_GAPS * state.mean_gap)
    patience = max(patience, _RECURRENCE_LATENESSES * state.lateness * state.lag_recurs)
    if abs(span(state.frontier, state.lag_seen)) > patience:
        for index in range(_bin_of(max(state.lesser_lag, _HARMLESS_LAG)) + 1, DEPTH_BINS):
            state.depths[index] = 0
        # The next release reports what was lost to that lag.
        state.lateness, state.lateness_reported = _needed(state), -1.0
        if state.lateness > 2 * _HARMLESS_LAG:
            state.lag, state.lag_seen, state.lag_recurs = state.lesser_lag, state.frontier, True
            state.lesser_lag = 0.0


@part
def _needed(state: State) -> float:
    tolerated, deeper = _TOLERATED_SHARE * (state.depths_events + state.arrivals - state.epoch_arrivals), 0.0
    for index in range(DEPTH_BINS - 1, -1, -1):
        deeper += state.depths[index]
        if deeper > max(tolerated, _FADED):
            doublings, quarters = divmod(index, BINS_A_DOUBLING)
            depth = (1 << doublings) * (1 + (quarters + 1) / BINS_A_DOUBLING)
            if depth <= state.deep or deeper > GLITCH_EVENTS:
                return float(MARGIN * depth)
    return 0.0


@part
def forget_old(state: State) -> int:
    """Begin a new epoch, and a new span of the lost share, if they are due.

    If a span of heavy loss is thereby forgotten, returns the events that have come since with next to none.
    """
    events = state.arrivals - state.epoch_arrivals
    elapsed = abs(span(state.frontier, state.epoch_start))
    if events >= _EPOCH_EVENTS and elapsed >= max(_EPOCH, _EPOCH_LATENESSES * state.lateness):
        state.depths_events = (state.depths_events + events) / 2
        state.epoch_start, state.epoch_arrivals = state.frontier, state.arrivals
        if state.lateness:
            for index in range(DEPTH_BINS):
                state.depths[index] /= 2
            state.lateness = _needed(state)
    events = state.arrivals + state.missing
    elapsed = abs(span(state.frontier, state.loss_span_start))
    # Jumps to another clock are judged many events at a time, so their loss comes in lumps.
    least = _EPOCH if state.frontier < state.wary_until else _LOSS_SPAN
    is_long = elapsed >= max(least, _LOSS_SPAN_LATENESSES * state.lateness)
    recent, unharmed = events - state.loss_span_events[1], 0
    if is_long and recent >= (_SLOW_SPAN_EVENTS if elapsed >= _SLOW_SPAN else _LOSS_SPAN_EVENTS):
        lost, lost_before = state.late + state.wild + state.missing, state.loss_span_lost[1]
        before = state.loss_span_events[1] - state.loss_span_events[0]
        if lost_before - state.loss_span_lost[0] > _HEAVY_LOSS * before:
            unharmed = recent if lost - lost_before < _SLIGHT_LOSS * recent else 0
        state.loss_span_start = state.frontier
        state.loss_span_events[0], state.loss_span_events[1] = state.loss_span_events[1], events
        state.loss_span_lost[0] = state.loss_span_lost[1]
        state.loss_span_lost[1] = lost
    return unharmed


@kernel
def lost_share(states: State) -> float:
    """Of recent events, those that were late, wild, or lost before they got here."""
    state = states[0]
    lost = state.late + state.wild + state.missing - state.loss_span_lost[0]
    return float(lost / max(state.arrivals + state.missing - state.loss_span_events[0], 1))
