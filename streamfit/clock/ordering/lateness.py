"""Learning how late a stream's events come, and keeping count of those that were lost all the same."""

import numpy as np

from streamfit.clock.ordering.scales import FEWEST_WITNESSES, span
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
# A span of the lost share is this long, this many times the lateness, and this many events.
_LOSS_SPAN, _LOSS_SPAN_LATENESSES, _LOSS_SPAN_EVENTS = 1e9, 2, 1000


@inlined
def note_depth(state: State, depth: float) -> None:
    """An event came this far behind the frontier."""
    # A float's exponent and first two bits are its logarithm, in quarters of a doubling.
    quarters = (np.float64(max(depth, 1.0)).view(np.int64) >> 50) - 1023 * BINS_A_DOUBLING
    state.depths[min(quarters, DEPTH_BINS - 1)] += 1
    if depth * MARGIN > state.lateness:
        state.lateness = max(state.lateness, _needed(state))


@part
def _needed(state: State) -> float:
    tolerated, deeper = _TOLERATED_SHARE * (state.depths_events + state.arrivals - state.epoch_arrivals), 0.0
    for index in range(DEPTH_BINS - 1, -1, -1):
        deeper += state.depths[index]
        if deeper > max(tolerated, _FADED):
            doublings, quarters = divmod(index, BINS_A_DOUBLING)
            depth = (1 << doublings) * (1 + (quarters + 1) / BINS_A_DOUBLING)
            if depth <= state.deep or deeper >= FEWEST_WITNESSES:
                return float(MARGIN * depth)
    return 0.0


@part
def forget_old(state: State) -> None:
    """Begin a new epoch, and a new span of the lost share, if they are due."""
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
    if is_long and events - state.loss_span_events[1] >= _LOSS_SPAN_EVENTS:
        state.loss_span_start = state.frontier
        state.loss_span_events[0], state.loss_span_events[1] = state.loss_span_events[1], events
        state.loss_span_lost[0] = state.loss_span_lost[1]
        state.loss_span_lost[1] = state.late + state.wild + state.missing


@kernel
def lost_share(states: State) -> float:
    """Of recent events, those that were late, wild, or lost before they got here."""
    state = states[0]
    lost = state.late + state.wild + state.missing - state.loss_span_lost[0]
    return float(lost / max(state.arrivals + state.missing - state.loss_span_events[0], 1))
