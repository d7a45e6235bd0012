"""The compiled pass over arriving events: each is held, or is late, or is wild, or waits for a verdict.

The *frontier* is the latest time that is believed, and the *watermark* lies the stream's lateness behind it.
Held events are in arrival order, and those behind the watermark leave together, so holding more of them does
not make one cost more. Every decision rests on the events alone, and on no more of them than it asks for.
"""

from streamfit.clock.ordering.lateness import note_depth
from streamfit.clock.ordering.other_clock import note_other_clock
from streamfit.clock.ordering.release import NOT_DUE, release_due, why_due
from streamfit.clock.ordering.scales import (
    FEWEST_WITNESSES,
    GLITCH_EVENTS,
    LEVEL_EVENTS,
    MAX_LAG,
    SPARSE,
    STEP_EVENTS,
    scales,
    span,
)
from streamfit.clock.ordering.state import RISES, State
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, kernel, part

# A jump ahead of this share of `far` waits for the next event to confirm it.
_NOTABLE_SHARE = 0.05
# Going back behind released events takes a break, which is worth it to save this many from being late.
_WORTH_A_BREAK = 8

# What a look at the next events shows. A number above zero asks for that many, the present one included.
_BELIEVED, _EARLY, NEEDS_VERDICT, RAN_AHEAD = 0, -1, -2, -3
NO_STATE = -1


@kernel
def take_events(
    states: State,
    held_times: Integers,
    held_marks: Codes,
    held_work: Floats,
    times: Integers,
    marks: Codes,
    work: Floats,
    position: int,
    until: int,
    is_final: bool,
    lacking: int,
    block: int,
    last_state: int,
    out_times: Integers,
    out_marks: Codes,
    out_work: Floats,
    releases: Floats,
) -> tuple[int, int, int]:
    """Take `times[position:until]`, looking beyond them where need be; `is_final` if no more will follow.

    The open block lacks `lacking` events, and later ones have `block`; with 0 it stops after one release.
    Given a `last_state`, it also stops after a release that may repeat a state.
    The arrays of work are empty for a stream that is not measured.
    Returns the next position, the rows of `releases` filled, and why it stopped short, if a jump made it.
    """
    state, release_count, released = states[0], 0, 0
    while position < until and release_count < len(releases):
        time = times[position]
        jump, finding = span(time, state.frontier), _BELIEVED
        if jump > max(_NOTABLE_SHARE * state.far, state.lateness) or -jump > max(state.deep, state.lateness):
            finding = _look_ahead(state, times, position, is_final, jump)
        elif time < state.released and state.lateness == 0 and state.finds_faults:
            finding = _look_back(state, times, position, is_final, -jump)
        if finding != _BELIEVED and finding != _EARLY:
            return position, release_count, finding
        state.arrivals += 1
        state.judged -= state.judged > 0
        if _admit(state, time, jump, finding == _EARLY):
            held_times[state.held], held_marks[state.held] = time, marks[position] if len(marks) else 0
            if len(held_work):
                held_work[state.held] = work[position]
            state.held += 1
        position += 1
        reason = why_due(state, lacking)
        if reason != NOT_DUE:
            release = releases[release_count]
            count = release_due(
                states, held_times, held_marks, held_work, reason, lacking, out_times, out_marks, out_work,
                released, release,
            )  # fmt: skip
            released, release_count = released + count, release_count + (count > 0)
            if count and not block:
                break
            for row in range(released - count, released if last_state != NO_STATE else 0):
                if out_marks[row] == last_state or (row and out_times[row] < out_times[row - 1]):
                    return position, release_count, 0
                last_state = out_marks[row]
            lacking = lacking - count if count < lacking or not block else block - (count - lacking) % block
    return position, release_count, 0


@inlined
def _admit(state: State, time: int, jump: float, is_early: bool) -> bool:
    """Count the event and move the frontier. Returns whether it is to be held."""
    if is_early:
        if state.finds_faults and jump > state.far:
            # If many come so early, they are a sender whose clock is ahead, and the lateness covers them.
            if jump <= max(MAX_LAG, state.deep):
                note_depth(state, jump)
            else:
                note_other_clock(state, jump)
            state.wild += 1
            return False
        state.reordered += 1
    elif time > state.frontier:
        if jump > state.far:
            state.skipped_from, state.skipped_to = state.frontier, time
        slot = state.rise_count % RISES
        state.rises[slot], state.rise_arrivals[slot] = max(jump, 1.0), state.arrivals - state.last_rise
        state.frontier, state.last_rise, state.rise_count = time, state.arrivals, state.rise_count + 1
        if not slot or state.rise_count < RISES or jump > _NOTABLE_SHARE * state.far:
            _measure(state)
    elif time == state.frontier:
        state.tied |= not state.segment_is_empty
    else:
        if -jump <= max(MAX_LAG, state.deep):
            note_depth(state, -jump)
        elif state.finds_faults:
            note_other_clock(state, jump)
            state.late_reported += time < state.released
            if -jump > state.far and time >= state.released:
                state.wild += 1
                return False
        state.reordered += time >= state.released
    state.segment_is_empty = False
    state.late += time < state.released
    return bool(time >= state.released)


@part
def _measure(state: State) -> None:
    count, events = min(state.rise_count, RISES), 0.0
    for slot in range(count):
        events += state.rise_arrivals[slot]
    state.mean_gap, state.far, deep = scales(state.rises[:count], events)
    state.deep = max(deep, state.sortable_gaps * state.mean_gap)


@part
def _look_ahead(state: State, times: Integers, position: int, is_final: bool, jump: float) -> int:
    """What the next few events say of one that is far from the frontier."""
    is_other_clock, usual = abs(jump) > max(MAX_LAG, state.deep), max(state.deep, state.lateness)
    if jump > 0:
        if state.judged and is_other_clock and jump > state.far:
            return _EARLY
        level = GLITCH_EVENTS + 1 if state.frontier < state.wary_until else LEVEL_EVENTS
        witnesses = level if jump > state.far else 2
    elif state.judged or not state.finds_faults:
        return _BELIEVED
    else:
        witnesses = FEWEST_WITNESSES if is_other_clock else STEP_EVENTS
    for seen in range(1, witnesses):
        if position + seen == len(times):
            if not is_final:
                return seen + 1
            return NEEDS_VERDICT if jump < 0 and not is_other_clock else _BELIEVED
        offset = span(times[position + seen], state.frontier)
        if jump > 0 and offset < jump / 2:
            return _EARLY
        if jump < 0 and is_other_clock and offset < jump / 2:
            return NEEDS_VERDICT
        if jump < 0 and not is_other_clock and offset >= -usual / 2:
            return _BELIEVED
    if jump < 0:
        return _BELIEVED if is_other_clock else NEEDS_VERDICT
    is_sparse = span(times[position + witnesses - 1], times[position]) > SPARSE * witnesses * state.mean_gap
    is_wary = is_sparse or state.lateness > 0 or state.frontier < state.wary_until
    return (
        NEEDS_VERDICT if is_other_clock and jump > state.far and is_wary and state.finds_faults else _BELIEVED
    )


@part
def _look_back(state: State, times: Integers, position: int, is_final: bool, depth: float) -> int:
    """Whether an event seems late only because the last few released had stamps a little ahead."""
    covered = events = 0.0
    for age in range(min(state.rise_count, LEVEL_EVENTS)):
        slot = (state.rise_count - 1 - age) % RISES
        events += state.rise_arrivals[slot] * (covered < depth)
        covered += state.rises[slot]
    if covered < depth or events >= LEVEL_EVENTS or depth < _WORTH_A_BREAK * state.mean_gap:
        return _BELIEVED
    for seen in range(1, FEWEST_WITNESSES):
        if position + seen == len(times):
            return _BELIEVED if is_final else seen + 1
        if not times[position] <= times[position + seen] < state.released:
            return _BELIEVED
    return RAN_AHEAD
