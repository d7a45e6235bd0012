"""The planner's kernel. Every 15 seconds of the stream's time it filters the level and decides the servers.

docs/capacity.md gives the method. `clock` is the seconds that have passed, which no step of the stream's own
clock disturbs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.events.arrivals import arrivals_in
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import allocating_part, inlined, kernel, part
from streamfit.tracking.capacity.shadow_queues import service_draw, uniform_draw
from streamfit.tracking.scaling import demand, levels, work
from streamfit.tracking.scaling.demand import forecast_demand, learn_demand
from streamfit.tracking.scaling.levels import SCRATCH_SIZE, filter_level
from streamfit.tracking.scaling.pool import resized, serve, spare_servers
from streamfit.tracking.scaling.work import add_work, believed_work

# A step lasts as long as an autoscaler's period, or for very long requests, a twentieth of one.
_STEP, _STEPS_A_SERVICE = 15, 20
# Until a whole step has passed, one also ends at this many requests and at each doubling of them.
_FIRST_REQUESTS = 40
# The advice is the highest need of this many steps, or of one start-up. It falls by this share at least.
_HELD_STEPS, _LEAST_FALL = 16, 0.03
# Spare servers cover the forecast's error by this share of its normal quantile. Feedback does the rest.
_ERROR_COVERED = 0.8
# They grow e-fold for each day's allowance of late requests that the record is over, within these powers.
# The excess fades over four days, and the allowance is never taken as fewer than this many requests.
_DAY, _LEAST_POWER, _MOST_POWER, _DEBT_SECONDS, _LEAST_ALLOWANCE = 86_400.0, -1.0, 1.0, 345_600.0, 30.0
# Late requests come in bunches, so a younger stream has the allowance of this many seconds.
_SHORTEST_RECORD = 600.0
# Being under the allowance counts in full once the stream is a day old, or the allowance is this large.
_PROVEN = 1000.0
# The recent record remembers long enough to hold this many late requests at the target, within a bound.
_LATE_REMEMBERED, _LONGEST_MEMORY = 500.0, 500_000.0
# A queue that will outlast the start-up gets servers to clear it in about this many seconds.
_CLEARING = 120.0
# Bursts within a step are measured over at most this many seconds, and remembered for this many steps.
_LONGEST_BURST, _BURST_STEPS = 1.5, 200.0
# A silence is suspect once this many requests were due within these seconds of it, unless under this share of
# them is usual at that time.
_MISSED_REQUESTS, _SOON, _USUAL_SILENCE = 15.0, 300.0, 0.1
# Nor is it until it is this many times a pause that has recurred lately. Longer pauses are the calendar's.
_PAUSES_TO_BROKEN, _LONGEST_PAUSE = 1.5, 1800.0
# After this many steps of silence, more of it teaches nothing.
_LONG_SILENCE = 120
# The rate is averaged over this share of a service time and a wait.
_STAY_SHARE = 0.7
# An hour is the start of the day if its usual rate is over this many times that of these seconds before.
_OPENING, _OPENING_SECONDS = 3.0, 540.0
# Of a larger count, only this many requests are simulated.
_MOST_SIMULATED = 4000
_WEEK = 604_800 * 10**9

STATE = np.dtype(
    [
        ("has_started", "i8"),
        ("time", "i8"),  # of the last event, in nanoseconds
        ("clock", "f8"),  # when the open step began
        # The open step.
        ("began", "i8"),
        ("ends", "i8"),
        ("seconds", "f8"),  # of counts
        ("count", "f8"),
        ("late", "f8"),
        ("neighbours", "f8"),  # summed over its requests: the earlier ones, fading over a burst's length
        ("recent_requests", "f8"),
        ("burst_excess", "f8"),
        ("burst_requests", "f8"),
        ("silent_steps", "i8"),
        ("heard_at", "f8"),  # the end of the last step that had requests, or in which silence was usual
        ("pauses", "f8", 2),  # the two longest recent ones that were suspect
        ("is_holding", "i8"),
        ("felt_rate", "f8"),
        ("expected_rate", "f8"),  # were there no silence
        ("service_time", "f8"),
        ("needs", "f8", _HELD_STEPS),  # a ring: the highest in each part of the time for which they are held
        ("needs_part", "i8"),
        ("part_began", "f8"),
        ("needed", "f8"),
        ("servers", "i8"),  # -1 before the first advice
        ("queue_ends", "f8"),  # when the latest request starts its service
        ("draws", "i8"),
        # The record.
        ("requests", "f8"),
        ("judged", "f8"),
        ("missed", "f8"),
        ("recent_judged", "f8"),
        ("recent_missed", "f8"),
        ("day_requests", "f8"),
        ("debt", "f8"),
        *levels.FIELDS,
        *demand.FIELDS,
        *work.FIELDS,
    ]
)


class Terms(NamedTuple):
    target: float
    probability: float
    deviations: float  # the normal quantile of that
    service_time: float  # 0 if it is measured
    scv: float
    startup: float
    fewest: int
    most: int


class Usual(NamedTuple):
    start: int  # in nanoseconds
    rates: NDArray[np.float32]  # in each hour of a week from then; empty if they are not known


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
            state.ends += _step_length(state) * (not state.requests)  # a moment is too short to show a rate
        while not counted and time >= state.ends:
            ends = state.ends
            pool = _pass_step(state, pool, terms, usual, time, scratch)
            found = _list_change(changes, found, before, ends, state.servers)
        own = works[row] if len(works) else math.nan
        if not terms.service_time and own >= 0 and requests:
            add_work(state, own, abs(requests))
        if counted:
            if requests >= 0:
                _serve_count(state, pool, terms, table, requests, gaps[row])
            state.time = time
            if state.seconds >= 0.9 * _STEP:
                pool = _end_step(state, pool, terms, usual, time, state.seconds, True, scratch)
                found = _list_change(changes, found, before, time, state.servers)
            continue
        fading = (time - state.time) / 1e9 / _burst_length(state, terms)
        state.recent_requests *= math.exp(-fading)
        now, state.time = state.clock + (time - state.began) / 1e9, time
        for _ in range(int(abs(requests))):
            state.neighbours, state.recent_requests = (
                state.neighbours + state.recent_requests,
                state.recent_requests + 1,
            )
            state.count += 1
            state.late += _is_late(state, pool, terms, table, now, own)
        is_first = state.clock < _STEP and state.count >= max(_FIRST_REQUESTS, state.requests)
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
def _step_length(state: Any) -> int:
    return _STEP * 10**9 * max(int(min(state.service_time, 1e6) / _STEPS_A_SERVICE / _STEP), 1)


@inlined
def _begin_step(state: Any, time: int) -> None:
    state.began, state.ends = time, (time // _step_length(state) + 1) * _step_length(state)


@inlined
def _burst_length(state: Any, terms: Terms) -> float:
    return float(
        min(
            (terms.service_time or state.service_time or state.mean_work) + terms.target + 1e-9,
            _LONGEST_BURST,
        )
    )


@inlined
def _is_late(state: Any, pool: Floats, terms: Terms, table: Floats, now: float, own: float) -> bool:
    state.draws += 1
    if not len(pool):  # a server is asked for at the next step
        return bool(state.servers == 0 and terms.startup + _STEP / 2 > terms.target)
    if own >= 0 and state.believed_share and not terms.service_time:
        length = own * state.believed_share
    else:
        length = state.service_time * service_draw(table, state.draws)
    state.queue_ends = now + serve(pool, now, length)
    return bool(state.queue_ends - now > terms.target)


@part
def _serve_count(state: Any, pool: Floats, terms: Terms, table: Floats, count: float, seconds: float) -> None:
    """The requests come at random. Of very many, the first stand for the rest, which pass as a flow."""
    simulated, now, late = int(min(count, _MOST_SIMULATED)), state.clock + state.seconds, 0
    span = seconds * simulated / count if count else seconds
    left = span
    for request in range(simulated):
        left *= uniform_draw(-state.draws - 1) ** (1 / (simulated - request))
        late += _is_late(state, pool, terms, table, now + span - left, math.nan)
    if count > simulated and len(pool):
        busy, rest = count / seconds * state.service_time / len(pool), seconds - span
        queued = max(state.queue_ends - now - span, 0.0)
        wait = max(queued + (busy - 1) * rest, 0.0)
        late = simulated if wait > terms.target else late
        state.queue_ends = now + seconds + wait
        for server in range(len(pool)):
            pool[server] += rest + wait - queued
    state.count, state.seconds = state.count + count, state.seconds + seconds
    state.late += late * count / max(simulated, 1)


@allocating_part
def _pass_step(state: Any, pool: Floats, terms: Terms, usual: Usual, until: int, scratch: Floats) -> Floats:
    """End a step of a stream of times. In a long silence, go on to where the plan could next change."""
    pool = _end_step(state, pool, terms, usual, state.ends, (state.ends - state.began) / 1e9, False, scratch)
    step, hour = _step_length(state), 3600 * 10**9
    if state.silent_steps > _LONG_SILENCE + terms.startup * 1e9 / step + _HELD_STEPS:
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


@inlined
def _usual_at(usual: Usual, time: int, later: float, is_smooth: bool) -> float:
    hours, rates = ((time - usual.start) / 1e9 + later) / 3600 - 0.5 * is_smooth, usual.rates
    hour, share = math.floor(hours), (hours - math.floor(hours)) * is_smooth
    return float(rates[hour % len(rates)] * (1 - share) + rates[(hour + 1) % len(rates)] * share)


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
    count, lead = state.count, terms.startup + (seconds if counted else _step_length(state) / 1e9)
    state.clock += seconds
    state.silent_steps = 0 if count else state.silent_steps + 1
    if count:
        state.service_time = terms.service_time or believed_work(state, seconds)
    _keep_record(state, terms, seconds)
    peakedness = 1.0 if counted else _peakedness(state, _burst_length(state, terms), seconds)
    state.count = state.late = state.seconds = state.neighbours = 0.0
    _begin_step(state, time)

    opening = usual_change = 0.0
    if len(usual.rates):
        opening = _usual_at(usual, time, lead - 1e-3, False) - _OPENING * _usual_at(
            usual, time, -_OPENING_SECONDS, False
        )
        floor = 0.05 * state.day_requests / min(state.clock, _DAY) + 1e-12
        now, then = (
            _usual_at(usual, time, -seconds / 2, True),
            _usual_at(usual, time, lead - seconds / 2, True),
        )
        usual_change = min((then + floor) / (now + floor) - 1, 1.0)
        if _usual_at(usual, time, -1e-3, False) < _USUAL_SILENCE * state.expected_rate:
            state.expected_rate, state.heard_at = 0.0, state.clock
    # A count of zero shows that its sender is alive.
    state.is_holding = not counted and _may_be_broken(state, count, seconds, peakedness)
    if state.is_holding:
        return pool
    if state.silent_steps <= _LONG_SILENCE or counted:
        filter_level(state, count, seconds, 2 * peakedness - 1, scratch)
        # Servers feel the rate as averaged over about a request's stay, so a burst of long ones is mild.
        pace = seconds / (seconds + _STAY_SHARE * (state.service_time + terms.target))
        state.felt_rate += (state.level - state.felt_rate) * max(pace, seconds / state.clock)
        if state.clock >= 2 * _STEP:  # the first steps are short, and their forecasts rough
            learn_demand(
                state, count / seconds, seconds, state.service_time + terms.target, 2 * peakedness - 1
            )
    state.expected_rate = state.felt_rate if count else state.expected_rate
    if not (state.service_time and state.requests):
        return pool
    rate = max(forecast_demand(state, lead, usual_change), opening)
    is_idle = state.silent_steps >= _HELD_STEPS and state.silent_steps * seconds * state.expected_rate >= 5
    is_idle = (
        is_idle or state.silent_steps > _LONG_SILENCE or (state.silent_steps > 1 and not state.expected_rate)
    )
    state.needed = 0.0 if is_idle and opening <= 0 else _needed(state, pool, terms, rate, peakedness)
    if opening > 0 and _usual_at(usual, time, -1e-3, False) >= opening:
        state.expected_rate = max(state.expected_rate, opening)
    return _decide(state, pool, terms)


@inlined
def _may_be_broken(state: Any, count: float, seconds: float, peakedness: float) -> bool:
    """Whether a stream of times has stopped dead, for longer than its pauses usually last."""
    silence, pauses = state.clock - state.heard_at, state.pauses
    is_dead = state.expected_rate * min(silence, _SOON) >= _MISSED_REQUESTS * peakedness
    if not count:
        return bool(is_dead and silence > _PAUSES_TO_BROKEN * pauses[1])
    pause = min(silence - seconds, _LONGEST_PAUSE) if is_dead else 0.0
    longest, second = pauses[0] * math.exp(-silence / _DAY), pauses[1] * math.exp(-silence / _DAY)
    pauses[0], pauses[1], state.heard_at = max(longest, pause), max(second, min(longest, pause)), state.clock
    return False


@inlined
def _allowance(state: Any, terms: Terms) -> float:
    """The late requests that the target permits in a day, or so far."""
    requests = state.day_requests * max(_SHORTEST_RECORD / state.clock, 1.0)
    return float(max(terms.probability * requests, _LEAST_ALLOWANCE))


@inlined
def _keep_record(state: Any, terms: Terms, seconds: float) -> None:
    count, late = state.count, state.late
    state.requests += count
    state.day_requests = state.day_requests * math.exp(-seconds / _DAY) + count
    if state.servers >= 0:
        kept = math.exp(-count / min(_LATE_REMEMBERED / terms.probability, _LONGEST_MEMORY))
        state.judged, state.missed = state.judged + count, state.missed + late
        state.recent_judged, state.recent_missed = (
            state.recent_judged * kept + count,
            state.recent_missed * kept + late,
        )
        allowance = _allowance(state, terms)
        debt = state.debt * math.exp(-seconds / _DEBT_SECONDS) + late - terms.probability * count
        state.debt = min(max(debt, _LEAST_POWER * allowance), _MOST_POWER * allowance)


@inlined
def _peakedness(state: Any, length: float, seconds: float) -> float:
    """The variance of the requests in service over their mean, which is 1 for Poisson arrivals."""
    known = 1 + state.burst_excess / (state.burst_requests + _FIRST_REQUESTS)
    count = state.count
    if count:
        # The filter is slower than a burst's length, so what it sees as a change of level is left out.
        usual = count * (count - 1) / seconds * length * (1 - math.exp(-state.clock / length))
        excess = (
            state.neighbours - usual if state.steps < 4 else min(state.neighbours - usual, 3 * known * count)
        )
        state.burst_excess = state.burst_excess * (1 - 1 / _BURST_STEPS) + excess
        state.burst_requests = state.burst_requests * (1 - 1 / _BURST_STEPS) + count
    return float(max(1 + state.burst_excess / (state.burst_requests + _FIRST_REQUESTS), 1.0))


@part
def _needed(state: Any, pool: Floats, terms: Terms, rate: float, peakedness: float) -> float:
    service, scv = state.service_time, state.work_scv if state.scv_works > _FIRST_REQUESTS else terms.scv
    load, patience = max(rate * service, 1e-9), terms.target / service * 2 / (1 + scv)
    # Hayward's rule: bursty arrivals need what Poisson ones would, in units of their peakedness.
    by_chance = peakedness * spare_servers(load / peakedness, terms.probability, patience)
    by_error = _ERROR_COVERED * terms.deviations * load * math.sqrt(state.variance)
    # A young stream's luck earns it little, but its late requests count at once.
    allowance = _allowance(state, terms)
    power = (
        state.debt
        / allowance
        * (min(max(state.clock / _DAY, allowance / _PROVEN), 1.0) if state.debt < 0 else 1.0)
    )
    queue = max(state.queue_ends - state.clock - terms.startup, 0.0) * len(pool)
    clearing = min(queue / max(_CLEARING, service + terms.target), load)
    return float(load + math.hypot(by_chance, by_error) * math.exp(power) + clearing)


@allocating_part
def _decide(state: Any, pool: Floats, terms: Terms) -> Floats:
    # A need is held through a pause that recurs, since the next burst would come before any server could.
    held, needs = max(terms.startup, _PAUSES_TO_BROKEN * state.pauses[1]), state.needs
    part_length = max(_step_length(state) / 1e9, held / (_HELD_STEPS - 1))
    passed = int((state.clock - state.part_began) / part_length + 0.01)
    for _ in range(
        _HELD_STEPS if state.clock < 2 * _STEP else min(passed, _HELD_STEPS)
    ):  # the first are rough
        state.needs_part = (state.needs_part + 1) % _HELD_STEPS
        needs[state.needs_part], state.part_began = 0.0, state.clock
    needs[state.needs_part % _HELD_STEPS] = max(needs[state.needs_part % _HELD_STEPS], state.needed)
    wanted = int(min(max(math.ceil(min(needs.max(), 1e15)), terms.fewest), terms.most))
    if wanted > state.servers or wanted <= (1 - _LEAST_FALL) * state.servers or wanted == terms.fewest:
        is_first, state.servers = state.servers < 0, wanted
        if wanted != len(pool):
            ready_at, queue_ends = state.clock + (0.0 if is_first else terms.startup), state.queue_ends
            if queue_ends > ready_at and wanted > len(pool):
                state.queue_ends = ready_at + (queue_ends - ready_at) * len(pool) / wanted
            return resized(pool, wanted, ready_at, queue_ends)
    return pool
