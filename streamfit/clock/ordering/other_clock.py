"""Describing a sender whose clock is too far off to merge. Events do not name their sender."""

from collections import Counter

from streamfit.clock.ordering.scales import MAX_LAG, STEP_EVENTS, span
from streamfit.clock.ordering.state import State
from streamfit.support.compiling import part


@part
def note_other_clock(state: State, offset: float) -> None:
    """An event was this far from the frontier. One such clock is followed, until it has been gone a while."""
    state.strays += 1
    if not state.other_events or abs(span(state.frontier, state.other_seen)) > max(MAX_LAG, state.deep):
        state.other_events, state.other_first, state.other_share = 0, state.arrivals, 0.0
    elif abs(offset - state.other_latest) > MAX_LAG:
        return
    elif state.arrivals > state.other_last + 1 and state.other_events >= STEP_EVENTS:
        # Between deliveries, the share is of whole flush periods, and the last event seen was a fresh one.
        state.other_share = state.other_events / (state.arrivals - state.other_first)
        state.other_offset = state.other_latest
    state.other_events += 1
    state.other_clock += state.other_share > 0
    state.other_seen, state.other_last, state.other_latest = state.frontier, state.arrivals, offset


def describe_other_clock(state: State, tally: Counter[str]) -> None:
    """Leave the figures for its notice beside the count."""
    if state["other_share"]:
        seconds = round(state["other_offset"] / 1e9)
        tally["other_clock_ahead"], tally["other_clock_behind"] = max(seconds, 0), max(-seconds, 0)
        tally["other_clock_ppm"] = round(1e6 * state["other_share"])
