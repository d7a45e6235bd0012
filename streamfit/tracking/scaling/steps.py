"""The planner's kernel. Every 15 seconds of the stream's time it filters the level and decides the servers.

docs/capacity.md gives the method.
"""

import math
from typing import Any

import numpy as np

from streamfit.events.arrivals import arrivals_in
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import allocating_part, inlined, kernel
from streamfit.tracking.scaling.decision import burst_length, decide, needed_servers, peakedness_of
from streamfit.tracking.scaling.demand import forecast_demand, learn_demand
from streamfit.tracking.scaling.levels import SCRATCH_SIZE, filter_level
from streamfit.tracking.scaling.record import is_late, keep_record, serve_count
from streamfit.tracking.scaling.silence import (
    LONG_SILENCE,
    consult_calendar,
    is_idle,
    may_be_broken,
)
from streamfit.tracking.scaling.state import HELD_STEPS, STEP, Terms, Usual, step_length
from streamfit.tracking.scaling.work import add_work, believed_work

# Until a whole step has passed, one also ends at this many requests and at each doubling of them.
_FIRST_REQUESTS = 40
# The rate is averaged over this share of a service time and a wait.
_STAY_SHARE = 0.7
_WEEK = 604_800 * 10**9


@kernel
def advance(
    states: Any,
    pool: Floats,
    terms: Terms,
    usual: Usual,
    table: Floats,
    arrivals: tuple[Floats, Integers, Codes, Floats, bool],
    until: int,
    changes: Integers,
) -> tuple[Floats, int]:
    """Take the gaps, times, sizes and works, and whether they are counts; then a silence `until` this time.

    Returns the pool, and how many rows of `changes` now have the time and servers of a change in the advice.
    """
    state, (gaps, times, sizes, works, counted), scratch = states[0], arrivals, np.empty(SCRATCH_SIZE)
    found, before = 0, state.servers
    for row in range(len(gaps)):
        time, requests = times[row], arrivals_in(gaps, sizes, row, counted)
        if not state.has_started or not 0 <= time - state.time <= _WEEK:
            gap = int(gaps[row] * 1e9) if gaps[row] * 1e9 < _WEEK else 0
            state.has_started, state.time, state.count, state.seconds = 1, time - gap, 0.0, 0.0
            _begin_step(state, state.time)
            state.ends += step_length(state) * (not state.requests)  # a moment is too short to show a rate
        while not counted and time >= state.ends:
            ends = state.ends
            pool = _pass_step(state, pool, terms, usual, time, scratch)
            found = _list_change(changes, found, before, ends, state.servers)
        own = works[row] if len(works) else math.nan
        if not terms.service_time and own >= 0 and requests:
            add_work(state, own, abs(requests))
        if counted:
            if requests >= 0:
                serve_count(state, pool, terms, table, requests, gaps[row])
            state.time = time
            if state.seconds >= 0.9 * STEP:
                pool = _end_step(state, pool, terms, usual, time, state.seconds, True, scratch)
                found = _list_change(changes, found, before, time, state.servers)
            continue
        fading = (time - state.time) / 1e9 / burst_length(state, terms)
        state.recent_requests *= math.exp(-fading)
        now, state.time = state.clock + (time - state.began) / 1e9, time
        for _ in range(int(abs(requests))):
            state.neighbours, state.recent_requests = (
                state.neighbours + state.recent_requests,
                state.recent_requests + 1,
            )
            state.count += 1
            state.late += is_late(state, pool, terms, table, now, own)
        is_first = state.clock < STEP and state.count >= max(_FIRST_REQUESTS, state.requests)
        if is_first and time > state.began:
            pool = _end_step(state, pool, terms, usual, time, (time - state.began) / 1e9, False, scratch)
            found = _list_change(changes, found, before, time, state.servers)
    while state.has_started and not counted and state.ends <= until and found < len(changes):
        ends = state.ends
        pool = _pass_step(state, pool, terms, usual, until, scratch)
        found = _list_change(changes, found, before, ends, state.servers)
    return pool, found


@inlined
def _list_change(changes: Integers, found: int, first: int, time: int, servers: int) -> int:
    if found == len(changes) or servers == (changes[found - 1, 1] if found else first):
        return found
    changes[found, 0], changes[found, 1] = time, servers
    return found + 1


@inlined
def _begin_step(state: Any, time: int) -> None:
    state.began, state.ends = time, (time // step_length(state) + 1) * step_length(state)


@allocating_part
def _pass_step(state: Any, pool: Floats, terms: Terms, usual: Usual, until: int, scratch: Floats) -> Floats:
    """End a step of a stream of times. In a long silence, go on to where the plan could next change."""
    pool = _end_step(state, pool, terms, usual, state.ends, (state.ends - state.began) / 1e9, False, scratch)
    step, hour = step_length(state), 3600 * 10**9
    if state.silent_steps > LONG_SILENCE + terms.startup * 1e9 / step + HELD_STEPS:
        lead = int(terms.startup * 1e9) + 2 * step
        hours = (state.began - usual.start) // hour + 1
        latest = min(usual.start + hours * hour - lead, until) if len(usual.rates) else until
        skipped = (latest - state.ends) // step * step
        if skipped > 0 and (state.is_holding or not state.needs.max()):
            state.began, state.ends, state.clock = (
                state.began + skipped,
                state.ends + skipped,
                state.clock + skipped / 1e9,
            )
    return pool


@allocating_part
def _end_step(
    state: Any,
    pool: Floats,
    terms: Terms,
    usual: Usual,
    time: int,
    seconds: float,
    counted: bool,
    scratch: Floats,
) -> Floats:
    count, lead = state.count, terms.startup + (seconds if counted else step_length(state) / 1e9)
    state.clock += seconds
    state.silent_steps = 0 if count else state.silent_steps + 1
    if count:
        state.service_time = terms.service_time or believed_work(state, seconds)
    keep_record(state, terms, seconds)
    peakedness = 1.0 if counted else peakedness_of(state, burst_length(state, terms), seconds)
    state.count = state.late = state.seconds = state.neighbours = 0.0
    _begin_step(state, time)

    opening, usual_change = consult_calendar(state, usual, time, lead, seconds)
    # A count of zero shows that its sender is alive.
    state.is_holding = not counted and may_be_broken(state, count, seconds, peakedness)
    if state.is_holding:
        return pool
    if state.silent_steps <= LONG_SILENCE or counted:
        filter_level(state, count, seconds, 2 * peakedness - 1, scratch)
        # Servers feel the rate as averaged over about a request's stay, so a burst of long ones is mild.
        pace = seconds / (seconds + _STAY_SHARE * (state.service_time + terms.target))
        state.felt_rate += (state.level - state.felt_rate) * max(pace, seconds / state.clock)
        if state.clock >= 2 * STEP:  # the first steps are short, and their forecasts rough
            learn_demand(
                state, count / seconds, seconds, state.service_time + terms.target, 2 * peakedness - 1
            )
    state.expected_rate = state.felt_rate if count else state.expected_rate
    if not (state.service_time and state.requests):
        return pool
    rate = max(forecast_demand(state, lead, usual_change), opening)
    state.needed = (
        0.0
        if is_idle(state, seconds) and opening <= 0
        else needed_servers(state, pool, terms, rate, peakedness)
    )
    return decide(state, pool, terms)
