"""From the rate to expect to the servers needed, and from those to advice that holds steady."""

import math
from typing import Any

from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, inlined, part
from streamfit.tracking.scaling.pool import resized, spare_servers
from streamfit.tracking.scaling.record import correction
from streamfit.tracking.scaling.silence import LONG_SILENCE, usual_pause
from streamfit.tracking.scaling.state import HELD_STEPS, STEP, Terms, step_length

# The advice falls by at least this share.
_LEAST_FALL = 0.03
# Spare servers cover the forecast's error by this share of its normal quantile. Feedback does the rest.
_ERROR_COVERED = 0.8
# A queue that will outlast the start-up gets servers to clear it in about this many seconds.
_CLEARING = 120.0
# Bursts within a step are measured over at most this many seconds, and remembered for this many steps.
_LONGEST_BURST, _BURST_STEPS = 1.5, 200.0
# Poisson arrivals count as this many requests in the peakedness, and the SCV needs this many to be measured.
_FEW_REQUESTS = 40


@inlined
def burst_length(state: Any, terms: Terms) -> float:
    return float(min((state.service_time or state.mean_work) + terms.target + 1e-9, _LONGEST_BURST))


@inlined
def peakedness_of(state: Any, length: float, seconds: float) -> float:
    """The variance of the requests in service over their mean, which is 1 for Poisson arrivals."""
    known = 1 + state.burst_excess / (state.burst_requests + _FEW_REQUESTS)
    count = state.count
    if count:
        # The filter is slower than a burst's length, so what it sees as a change of level is left out.
        usual = count * (count - 1) / seconds * length * (1 - math.exp(-state.clock / length))
        excess = (
            state.neighbours - usual if state.steps < 4 else min(state.neighbours - usual, 3 * known * count)
        )
        state.burst_excess = state.burst_excess * (1 - 1 / _BURST_STEPS) + excess
        state.burst_requests = state.burst_requests * (1 - 1 / _BURST_STEPS) + count
    return float(max(1 + state.burst_excess / (state.burst_requests + _FEW_REQUESTS), 1.0))


@part
def needed_servers(state: Any, pool: Floats, terms: Terms, rate: float, peakedness: float) -> float:
    service, scv = state.service_time, state.work_scv if state.scv_works > _FEW_REQUESTS else terms.scv
    load, patience = max(rate * service, 1e-9), terms.target / service * 2 / (1 + scv)
    # Hayward's rule: bursty arrivals need what Poisson ones would, in units of their peakedness.
    by_chance = peakedness * spare_servers(load / peakedness, terms.probability, patience)
    by_error = _ERROR_COVERED * terms.deviations * load * math.sqrt(state.variance)
    queue = max(state.queue_ends - state.clock - terms.startup, 0.0) * len(pool)
    clearing = min(queue / max(_CLEARING, service + terms.target), load)
    # A good record owes much to holding the highest need, and after a long silence none is held.
    factor = max(correction(state, terms), 1.0 if state.silent_steps > LONG_SILENCE else 0.0)
    return float(load + math.hypot(by_chance, by_error) * factor + clearing)


@allocating_part
def decide(state: Any, pool: Floats, terms: Terms) -> Floats:
    # A need is held through a pause that recurs, since the next burst would come before any server could.
    held, needs = max(terms.startup, usual_pause(state)), state.needs
    part_length = max(step_length(state) / 1e9, held / (HELD_STEPS - 1))
    passed = int((state.clock - state.part_began) / part_length + 0.01)
    is_rough = state.clock < 2 * STEP  # the first steps' needs are not held
    for _ in range(HELD_STEPS if is_rough else min(passed, HELD_STEPS)):
        state.needs_part = (state.needs_part + 1) % HELD_STEPS
        needs[state.needs_part], state.part_began = 0.0, state.clock
    needs[state.needs_part % HELD_STEPS] = max(needs[state.needs_part % HELD_STEPS], state.needed)
    wanted = int(min(max(math.ceil(min(needs.max(), 1e15)), terms.fewest), terms.most))
    if wanted > state.servers or wanted <= (1 - _LEAST_FALL) * state.servers or wanted == terms.fewest:
        is_first, state.servers = state.servers < 0, wanted
        if wanted != len(pool):
            ready_at, queue_ends = state.clock + (0.0 if is_first else terms.startup), state.queue_ends
            if queue_ends > ready_at and wanted > len(pool):
                state.queue_ends = ready_at + (queue_ends - ready_at) * len(pool) / wanted
            return resized(pool, wanted, ready_at, queue_ends)
    return pool
