"""Surges, drops and new patterns, judged against the last few thousand events.

Each block of events gives three measures, all logarithms. Their means over the latest few blocks are compared
with the blocks before those, and the deviation with the deviations that the stream has shown before.
"""

import math
from typing import Any

import numpy as np

from streamfit.events.arrivals import arrivals_in
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, kernel, part

_KINDS = 4
NONE, SURGE, DROP, PATTERN = range(_KINDS)

# The measures: the block's rate; the typical rate of a few gaps, which silences between bursts hardly move;
# and how much neighbouring gaps or counts differ, which the rate hardly moves.
_RATE, _LOCAL_RATE, _BURSTINESS = range(3)
MEASURES = 3
# A block has this many gaps, or for counts events; a local rate is of enough gaps to outlast tied times.
_BLOCK, _LOCAL_GAPS = 100, 4
# A block of counts also ends when this many events were expected, so that a total stop is seen.
_MOST_EXPECTED = 2500
# In blocks. The longest fills within 1,500 events of a change. A window must stand for enough events, so
# the shortest serves only large counts and batches.
_WINDOWS, _LEAST_EVENTS = (1, 4, 12), 400
_HELD = _WINDOWS[-1]
_TESTS = MEASURES * len(_WINDOWS)
# An incident is beyond this many standard deviations, by measure and window. Short windows have longer tails.
_DEVIATIONS = np.array([[7.0, 6.5, 5.5], [5.5, 5.0, 4.5], [7.0, 5.5, 5.0]]).ravel()
# However steady the stream, less than these factors is no incident. The longest window can show a halving.
_LEAST_CHANGE = np.log(np.array([[2.5, 2.5, 1.75], [2.5, 2.5, 1.75], [3.0, 3.0, 3.0]])).ravel()
# A standard deviation starts at these, as in bursty packet traffic, with the weight of so many blocks.
_PRIOR_SPREAD, _PRIOR_BLOCKS = np.array([[0.6, 0.5, 0.4], [0.45, 0.38, 0.3], [0.5, 0.35, 0.25]]).ravel(), 15.0
# Nothing is judged until the past has this many blocks.
_LEAST_PAST = 6
# One block deviates by this much at most, so that a single long silence does not fill a window.
_LARGEST_DEVIATION = 4.0
# The plain rate must have moved the same way by the first factor; by the second if the gaps also became
# more regular, since that alone lowers the local rate of bursty traffic.
_AGREEMENT, _CLEAR_AGREEMENT = 1.25, 4.0
_SAME_RATE = 1.5  # the factor within which burstier traffic is a new pattern
# Traffic has returned when it is within this factor of the usual.
_RETURNED = math.log(1.5)
# Memories in blocks, and at least in horizons for fast streams. The usual level follows daily swings.
_LEVEL_BLOCKS, _LEVEL_HORIZONS = 20.0, 6.0
# The plain rate is noisier, and spreads need many windows: they remember this many times as long.
_RATE_MEMORY, _SPREAD_MEMORY = 2.0, 15.0
# A new level is the usual after this many blocks and horizons: long enough for an alert to be seen.
_SETTLED_BLOCKS, _SETTLED_HORIZONS = 50, 30.0
# From about the third incident of a kind within this many blocks, they are learned as the stream's habit.
_HABIT_BLOCKS, _HABIT_INCIDENTS = 1500.0, 2.2
# Added before a logarithm is taken, so that all nearly regular streams are alike.
_LEAST_VARIATION = 0.03

# A held block: its measures, then these, then the deviations of the windows that ended with it.
_START, _TIME, _EVENTS, _FOUND = range(MEASURES, MEASURES + 4)
_WIDTH = _FOUND + _TESTS
STATE = np.dtype(
    [
        ("clock", "f8"),
        # The open block.
        ("gaps", "i8"),
        ("time", "f8"),
        ("events", "f8"),
        ("local_time", "f8"),
        ("local_events", "f8"),
        ("log_rates", "f8"),
        ("local_rates", "f8"),
        ("variation", "f8"),
        ("pairs", "f8"),
        ("last_gap", "f8"),
        ("last_size", "f8"),
        # The latest blocks, in a ring.
        ("blocks", "i8"),
        ("held", "f8", _HELD * _WIDTH),
        # The past: the blocks that have left the ring, but for those of incidents.
        ("past_blocks", "i8"),
        ("learn_from", "i8"),
        ("usual", "f8", MEASURES),
        ("usual_time", "f8"),
        ("usual_events", "f8"),
        ("spread_blocks", "f8"),
        ("variances", "f8", _TESTS),
        ("recurrences", "f8", _KINDS),
        # The incident.
        ("kind", "i8"),
        ("measure", "i8"),
        ("direction", "f8"),
        ("first_block", "i8"),
        ("since", "f8"),
        ("size", "f8"),
    ]
)


def first_state() -> bytes:
    state = np.zeros(1, STATE)
    state["variances"], state["spread_blocks"] = _PRIOR_SPREAD**2, _PRIOR_BLOCKS
    return state.tobytes()


@kernel
def advance_through(
    states: Any, edges: Integers, times: Integers, gaps: Floats, sizes: Codes, counted: bool, horizon: float
) -> bool:
    """Returns whether any incident began or ended."""
    has_changed = False
    for edge in range(1, len(edges)):
        states[edge], first = states[edge - 1], edges[edge - 1]
        _advance(
            states[edge],
            gaps[first : edges[edge]],
            sizes[first:],
            counted,
            times[edges[edge] - 1] / 1e9,
            horizon,
        )
        has_changed |= states[edge].kind != states[edge - 1].kind
    return has_changed


@part
def _advance(state: Any, gaps: Floats, sizes: Codes, counted: bool, end: float, horizon: float) -> None:
    # A break has no length, so times are counted back from the end as far as the last one.
    unbroken, start = len(gaps), end
    while unbroken and not math.isnan(gaps[unbroken - 1]):
        unbroken -= 1
        start -= gaps[unbroken]
    for index in range(len(gaps)):
        gap, size = gaps[index], arrivals_in(gaps, sizes, index, counted)
        if index == unbroken:
            state.clock = start
        if not math.isnan(gap):
            state.clock += gap
        if size < 0:
            continue
        state.gaps += 1
        state.time += gap
        state.events += size
        is_full = _add_count(state, gap, size) if counted else _add_gap(state, gap, size)
        state.last_gap, state.last_size = gap, size
        if is_full and state.time > 0:
            _close_block(state, counted, horizon)
    state.clock = end


@inlined
def _add_gap(state: Any, gap: float, size: float) -> bool:
    if gap + state.last_gap > 0:
        state.variation += abs(gap - state.last_gap) / (gap + state.last_gap)
        state.pairs += 1
    state.local_time += gap
    state.local_events += size
    if state.gaps % _LOCAL_GAPS or state.local_time == 0:
        return False
    state.log_rates += math.log(state.local_events / state.local_time)
    state.local_rates += 1
    state.local_time = state.local_events = 0.0
    return bool(state.gaps >= _BLOCK)


@inlined
def _add_count(state: Any, interval: float, count: float) -> bool:
    if count * interval > 0:
        # The rate that the events themselves saw.
        state.log_rates += count * math.log(count / interval)
        state.local_rates += count
    both = count + state.last_size
    if interval * state.last_gap > 0 and both > 0:
        # The count's distance from its share of the two, less what rounding gives, in Poisson deviations.
        share = interval / (interval + state.last_gap)
        state.variation += max(abs(count - share * both) - 0.5, 0.0) / math.sqrt(both * share * (1 - share))
        state.pairs += 1
    return bool(state.events >= _BLOCK or state.time * state.usual_events > _MOST_EXPECTED * state.usual_time)


@inlined
def _cell(block: int, column: int) -> int:
    return block % _HELD * _WIDTH + column


@part
def _close_block(state: Any, counted: bool, horizon: float) -> None:
    held, block = state.held, state.blocks
    if block - _HELD >= state.learn_from and state.kind == NONE:
        _learn_level(state, block - _HELD, horizon)
        _learn_spread(state, block - _HELD, horizon)
    rate = math.log(max(state.events, 1.0) / state.time)
    held[_cell(block, _RATE)] = rate
    # What a silent block cannot show is taken to be as usual.
    local_rate, burstiness = state.usual[_LOCAL_RATE], state.usual[_BURSTINESS]
    held[_cell(block, _LOCAL_RATE)] = state.log_rates / state.local_rates if state.local_rates else local_rate
    if state.pairs:
        # Of gaps it is at most 1, so its odds are taken.
        variation = state.variation / state.pairs
        rest = 1.0 if counted else 1 - variation + _LEAST_VARIATION
        burstiness = math.log((variation + _LEAST_VARIATION) / rest)
    held[_cell(block, _BURSTINESS)] = burstiness
    held[_cell(block, _START)] = state.clock - state.time
    held[_cell(block, _TIME)], held[_cell(block, _EVENTS)] = state.time, state.events
    state.blocks += 1
    state.gaps = 0
    state.time = state.events = state.log_rates = state.local_rates = state.variation = state.pairs = 0.0
    if state.past_blocks < _LEAST_PAST or state.usual_events == 0:
        return
    for measure in range(MEASURES):
        for index, window in enumerate(_WINDOWS):
            held[_cell(block, _FOUND + measure * len(_WINDOWS) + index)] = _deviation(state, measure, window)
    for kind in range(_KINDS):
        state.recurrences[kind] *= 1 - 1 / _HABIT_BLOCKS
    if state.kind in (NONE, PATTERN):
        _look_for_incident(state)
    if state.kind != NONE:
        _follow_incident(state, horizon)


@inlined
def _pace(state: Any, block: int, horizon: float) -> float:
    """The share of the usual level that a block replaces, whether it came fast or slowly."""
    usual_length = (
        max(state.held[_cell(block, _EVENTS)], _BLOCK) * state.usual_time / max(state.usual_events, 1.0)
    )
    return float(min(1 / _LEVEL_BLOCKS, usual_length / (_LEVEL_HORIZONS * horizon)))


@part
def _learn_level(state: Any, block: int, horizon: float) -> None:
    held, pace = state.held, _pace(state, block, horizon)
    state.past_blocks += 1
    for measure in range(MEASURES):
        step = held[_cell(block, measure)] - state.usual[measure]
        state.usual[measure] += step * max(pace, 1 / state.past_blocks)
    kept = 1 - pace / _RATE_MEMORY
    state.usual_time = state.usual_time * kept + held[_cell(block, _TIME)]
    state.usual_events = state.usual_events * kept + held[_cell(block, _EVENTS)]


@part
def _learn_spread(state: Any, block: int, horizon: float) -> None:
    if block < _HELD + _LEAST_PAST:
        return
    state.spread_blocks += 1
    pace = max(_pace(state, block, horizon) / _SPREAD_MEMORY, 1 / state.spread_blocks)
    for test in range(_TESTS):
        state.variances[test] += (state.held[_cell(block, _FOUND + test)] ** 2 - state.variances[test]) * pace


@inlined
def _deviation(state: Any, measure: int, window: int) -> float:
    """The mean over the latest blocks, less the usual."""
    total = 0.0
    for block in range(state.blocks - window, state.blocks):
        deviation = state.held[_cell(block, measure)] - state.usual[measure]
        total += min(max(deviation, -_LARGEST_DEVIATION), _LARGEST_DEVIATION)
    return total / window


@part
def _totals(state: Any, window: int) -> tuple[float, float]:
    """The events in the latest blocks, and those expected at the usual rate."""
    events = time = 0.0
    for block in range(state.blocks - window, state.blocks):
        events += state.held[_cell(block, _EVENTS)]
        time += state.held[_cell(block, _TIME)]
    return events, time * state.usual_events / state.usual_time


@inlined
def _excess(state: Any, measure: int, index: int) -> float:
    """A window's deviation, as a multiple of the least that makes an incident."""
    test = measure * len(_WINDOWS) + index
    limit = max(_DEVIATIONS[test] * math.sqrt(state.variances[test]), _LEAST_CHANGE[test])
    return float(state.held[_cell(state.blocks - 1, _FOUND + test)] / limit)


@part
def _look_for_incident(state: Any) -> None:
    for index, window in enumerate(_WINDOWS):
        events, expected = _totals(state, window)
        if events < _LEAST_EVENTS and (events >= _BLOCK or expected < _MOST_EXPECTED):
            continue
        burstiness = _excess(state, _BURSTINESS, index)
        factor = _CLEAR_AGREEMENT if burstiness < -0.5 or state.kind == PATTERN else _AGREEMENT
        for measure in (_LOCAL_RATE, _RATE):
            excess = _excess(state, measure, index)
            if excess > 1 and events > factor * expected:
                return _begin(state, SURGE, measure, 1.0)
            if excess < -1 and events * factor < expected:
                return _begin(state, DROP, measure, -1.0)
        # A moving rate itself makes counts differ more.
        is_burstier = burstiness > 1 and expected / _SAME_RATE < events < expected * _SAME_RATE
        if (burstiness < -1 or is_burstier) and state.kind == NONE:
            return _begin(state, PATTERN, _BURSTINESS, math.copysign(1.0, burstiness))
    return None


@part
def _begin(state: Any, kind: int, measure: int, direction: float) -> None:
    """It began where a step best explains the latest blocks."""
    best = -math.inf
    for window in range(1, _HELD + 1):
        evidence = direction * _deviation(state, measure, window) * math.sqrt(window)
        if evidence > best:
            best, state.first_block = evidence, state.blocks - window
    state.kind, state.measure, state.direction = kind, measure, direction
    state.since = state.held[_cell(state.first_block, _START)]
    state.recurrences[kind] += 1


@part
def _follow_incident(state: Any, horizon: float) -> None:
    lasted = state.blocks - state.first_block
    # The first block is partly from before it.
    window = min(max(lasted - 1, 1), _HELD)
    events, expected = _totals(state, window)
    deviation = _deviation(state, state.measure, window)
    state.size = math.exp(deviation) if state.kind == PATTERN else events / expected
    if state.recurrences[state.kind] > _HABIT_INCIDENTS:
        _learn_spread(state, state.blocks - 1, horizon)
    latest = _deviation(state, state.measure, _WINDOWS[1])
    has_returned = (
        lasted > _WINDOWS[1] and max(state.direction * deviation, state.direction * latest) < _RETURNED
    )
    is_long = state.clock - state.since >= _SETTLED_HORIZONS * horizon or lasted > state.past_blocks
    # A stream that has stopped has no level to get used to.
    is_usual = lasted >= _SETTLED_BLOCKS and is_long and events > 0
    if has_returned:
        state.kind, state.learn_from = NONE, state.blocks
    elif is_usual:
        state.kind, state.learn_from = NONE, state.blocks
        state.past_blocks, state.usual_time, state.usual_events = 0, 0.0, 0.0
        for block in range(state.blocks - _HELD, state.blocks):
            _learn_level(state, block, horizon)
