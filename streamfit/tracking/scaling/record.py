"""Serving the requests in the simulated pool, and correcting the plan by how many were late."""

import math
from typing import Any

from streamfit.support.arrays import Floats
from streamfit.support.compiling import inlined, part
from streamfit.tracking.capacity.shadow_queues import service_draw, uniform_draw
from streamfit.tracking.scaling.pool import serve
from streamfit.tracking.scaling.state import Terms, step_length

# Spare servers grow e-fold for each day's allowance of late requests exceeded, within these powers.
# The excess fades over four days, and the allowance is never taken as fewer than this many requests.
_DAY, _LEAST_POWER, _MOST_POWER, _DEBT_SECONDS, _LEAST_ALLOWANCE = 86_400.0, -1.0, 1.0, 345_600.0, 30.0
# Late requests come in bunches, so a younger stream has the allowance of this many seconds.
_SHORTEST_RECORD = 600.0
# Being under the allowance counts in full once the stream is a day old, or the allowance is this large.
_PROVEN = 1000.0
# The recent record remembers long enough to hold this many late requests at the target, within a bound.
_LATE_REMEMBERED, _LONGEST_MEMORY = 500.0, 500_000.0
# Of a larger count, only this many requests are simulated.
_MOST_SIMULATED = 4000


@inlined
def is_late(state: Any, pool: Floats, terms: Terms, table: Floats, now: float, own: float) -> bool:
    state.draws += 1
    if not len(pool):  # a server is asked for at the next step
        return bool(state.servers == 0 and terms.startup + step_length(state) / 2e9 > terms.target)
    if own >= 0 and state.believed_share and not terms.service_time:
        length = own * state.believed_share
    else:
        length = state.service_time * service_draw(table, state.draws)
    state.queue_ends = now + serve(pool, now, length)
    return bool(state.queue_ends - now > terms.target)


@part
def serve_count(state: Any, pool: Floats, terms: Terms, table: Floats, count: float, seconds: float) -> None:
    """The requests come at random. Of very many, the first stand for the rest, which pass as a flow."""
    simulated, now, late = int(min(count, _MOST_SIMULATED)), state.clock + state.seconds, 0
    span = seconds * simulated / count if count else seconds
    left = span
    for request in range(simulated):
        left *= uniform_draw(-state.draws - 1) ** (1 / (simulated - request))
        late += is_late(state, pool, terms, table, now + span - left, math.nan)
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


@inlined
def _allowance(state: Any, terms: Terms) -> float:
    """The late requests that the target permits in a day, or so far."""
    requests = state.day_requests * max(_SHORTEST_RECORD / state.clock, 1.0)
    return float(max(terms.probability * requests, _LEAST_ALLOWANCE))


@inlined
def keep_record(state: Any, terms: Terms, seconds: float) -> None:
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
def correction(state: Any, terms: Terms) -> float:
    """The factor on the spare servers. A young stream's luck earns it little, but its late requests count."""
    allowance = _allowance(state, terms)
    trust = min(max(state.clock / _DAY, allowance / _PROVEN), 1.0) if state.debt < 0 else 1.0
    return math.exp(trust * state.debt / allowance)
