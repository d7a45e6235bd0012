"""Choosing a capacity from a ladder of rules, by how each would have served the stream.

Each rung is a rule that turns the arrival rate into a capacity, and has a shadow queue that follows it.
docs/capacity.md gives the method.
"""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.support.arrays import Codes, Floats
from streamfit.support.compiling import allocating_part, inlined, kernel, part
from streamfit.tracking.capacity.shadow_queues import (
    compiled_waiting_power,
    request_gaps,
    serve_as_fluid,
    serve_exactly,
    serve_side_by_side,
)

# A rung has a share of the headroom that Poisson arrivals need, and a factor on the resulting capacity.
# The low rungs suit smooth traffic; the others reach past a thousand times the Poisson answer.
_SHARES = np.array([0.05, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0] + [1.0] * 40)
_FACTORS = np.array([1.0] * 7 + [1 + 0.015 * 1.35**step for step in range(40)])
RUNGS = len(_SHARES)
# The advice itself has the column after the rungs'.
ADVICE = RUNGS

# The rows of `queues`. The backlog is of requests, and so owes nothing to the simulated service times.
CAPACITY, WORK, BACKLOG, LATE = range(4)
ROWS = ("capacity", "work", "backlog", "late")
# The places in `sums`. All but the first three fade.
SEEN, JUDGED, MISSED, TRIED, RECENT_JUDGED, RECENT_MISSED, REQUESTS, SECONDS, WEIGHTS = range(9)
# The base rate is a blend of moving averages with these memories, mostly slow so that noise costs little.
_BASE_MEMORIES, _BASE_BLEND = (500.0, 4000.0, 32_000.0), (0.1, 0.3, 0.6)
_AVERAGES = len(_BASE_MEMORIES)
MEAN_GAPS = WEIGHTS + _AVERAGES
SUMS = MEAN_GAPS + _AVERAGES

# Memories are in requests, but one update counts for at most this many, as it may hold a million counted.
_BLOCK = 250.0
# The latest rate has a short memory, so that a burst shows by the next update.
_LATEST_MEMORY = 30.0
# After a lasting surge the base is at least this share of its fastest average, while the others catch up.
_SURGE_SHARE = 0.5
# No rule falls below the latest rate plus this share of its own headroom there, which noise seldom reaches.
_LATEST_HEADROOM = 0.8
# A backlog of a block or more adds this many times the latest rate, and so is gone within a block.
_CATCHING_UP = 1.5
# Keeping up multiplies a rule's capacity by at most this: a burst may be over, and the next update far off.
_MOST_RAISE = 8.0
# The records remember long enough to hold this many late requests at the target, within a bound.
_LATE_REMEMBERED, _LONGEST_MEMORY = 500.0, 500_000.0
# The share of the permitted late requests that the advice means to use.
_BUDGET = 0.9
# The aim falls e-fold for each of this many late requests over budget, or the budget of this many requests
# if that is more. Under budget it rises. The bounds keep one bad or quiet spell from ruling it.
_DEBT_LATE, _DEBT_REQUESTS = 30.0, 3000.0
_LEAST_AIM, _MOST_AIM = 0.2, 3.0
# A share is taken as measured once it stands for this many late requests.
_ENOUGH_LATE = 10.0
# Late requests come in runs, so luck can flatter a rung below the Poisson answer. One with no headroom is
# charged this many more, and the others in proportion.
_DOUBT_LATE = 300.0
# A young stream has not shown its worst burst: the headroom is wider by this over the requests seen.
_YOUTH = 500.0
# The sources of random numbers are this far apart, so the record is independent of the rungs.
_DRAWS_APART = 1 << 60
# Newton's method starts near, and the ladder corrects what is left.
_NEWTON_STEPS = 3
# An update with more counted requests than this is served as a fluid, at a cost that does not grow with them.
_MOST_SERVED_SINGLY = 250_000


@part
def _poisson_headroom(rate: float, probability: float, question: tuple[float, ...]) -> float:
    """Roughly the capacity above `rate` for Poisson arrivals, with Sakasegawa's chance of waiting."""
    target, _, servers, scv = question
    power, decay = compiled_waiting_power(max(servers, 1.0)), 2 * rate * target / (1 + scv)
    wanted = -math.log(probability)
    # Solves power * x + decay * (exp(x) - 1) = wanted for x = -log(utilisation), from above.
    x = min(wanted / power, math.log1p(wanted / decay))
    for _ in range(_NEWTON_STEPS):
        spare = math.expm1(x)
        x -= (power * x + decay * spare - wanted) / (power + decay * (spare + 1))
    return rate * math.expm1(x)


@part
def _follow_rate(sums: Floats, requests: float, seconds: float) -> None:
    step = min(requests, _BLOCK)
    kept = math.exp(-step / _LATEST_MEMORY)
    sums[REQUESTS] = sums[REQUESTS] * kept + requests
    sums[SECONDS] = sums[SECONDS] * kept + seconds
    if sums[SECONDS] > 0:
        step, gap = max(step, 1.0), 1 / _latest_rate(sums)
        for j in range(_AVERAGES):
            sums[WEIGHTS + j] = sums[WEIGHTS + j] * math.exp(-step / _BASE_MEMORIES[j]) + step
            sums[MEAN_GAPS + j] += (gap - sums[MEAN_GAPS + j]) * step / sums[WEIGHTS + j]


@inlined
def _latest_rate(sums: Floats) -> float:
    """Above zero even if nothing has been counted."""
    return max(sums[REQUESTS], 1.0) / sums[SECONDS]  # type: ignore[no-any-return]


@part
def _rung_at(late: Floats, allowed: float) -> float:
    """The lowest place on the ladder, between rungs, above which no rung had more than `allowed` late."""
    k = RUNGS - 1
    while k > 0 and late[k - 1] <= allowed:
        k -= 1
    if k == 0:
        return 0.0
    below, above = math.sqrt(late[k - 1]), math.sqrt(late[k])
    return k - (math.sqrt(allowed) - above) / (below - above)


@inlined
def _between_rungs(values: Floats, place: float) -> float:
    k = min(int(place), RUNGS - 2)
    return values[k] + (place - k) * (values[k + 1] - values[k])  # type: ignore[no-any-return]


@part
def _aim(sums: Floats, probability: float) -> float:
    """The late share to ask of the ladder, given how the advice itself has done."""
    budget = _BUDGET * probability
    debt = (sums[RECENT_MISSED] - budget * sums[RECENT_JUDGED]) / max(
        _DEBT_LATE, _DEBT_REQUESTS * probability
    )
    return min(budget * min(max(math.exp(-debt), _LEAST_AIM), _MOST_AIM), (1 + probability) / 2)


@allocating_part
def _set_capacities(queues: Floats, sums: Floats, question: tuple[float, ...]) -> None:
    probability = question[1]
    latest, base = _latest_rate(sums), 0.0
    for j in range(_AVERAGES):
        base += _BASE_BLEND[j] / sums[MEAN_GAPS + j]
    base = max(base, _SURGE_SHARE / sums[MEAN_GAPS])
    headroom = _poisson_headroom(base, probability, question)
    latest_headroom = _poisson_headroom(latest, probability, question)
    capacities = queues[CAPACITY]
    for k in range(RUNGS):
        capacities[k] = (base + _SHARES[k] * headroom) * _FACTORS[k]

    aim = _aim(sums, probability)
    # A share too small to have been seen yet is reached from one that has, by widening the headroom.
    tried = max(sums[TRIED], 1.0)
    visible = max(aim, min(_ENOUGH_LATE / tried, 0.5))
    # What even the top rung left late, no capacity can help.
    late = queues[LATE, :RUNGS]
    allowed = visible * tried + late[RUNGS - 1]
    place = _rung_at(late + _DOUBT_LATE * (1 - _SHARES), allowed)
    spare, share = _between_rungs(capacities, place) - base, _between_rungs(_SHARES, place)
    if visible > aim:
        widening = _poisson_headroom(base, aim, question) / _poisson_headroom(base, visible, question)
        spare = max(spare, (_between_rungs(capacities, _rung_at(late, allowed)) - base) * widening)
    capacities[ADVICE] = base + spare * (1 + _YOUTH / (sums[SEEN] + _BLOCK))

    for k in range(RUNGS + 1):
        keeping_up = latest + (share if k == ADVICE else _SHARES[k]) * latest_headroom * _LATEST_HEADROOM
        keeping_up += _CATCHING_UP * latest * min(queues[BACKLOG, k] / _BLOCK, 1.0)
        capacities[k] = max(capacities[k], min(keeping_up, _MOST_RAISE * capacities[k]))


@kernel
def advance(
    queues: Floats,
    sums: Floats,
    pool: Floats,
    gaps: Floats,
    marks: Codes,
    counted: bool,
    question: tuple[float, ...],
    table: Floats,
    seed: int,
) -> None:
    """Serve these gaps at the capacities in force, and set the next. The first three arrays are changed.

    `question` is the target, probability, servers and SCV.
    """
    target, probability, servers, scv = question
    draw = seed + int(sums[SEEN])
    requests, seconds, breaks = 0, 0.0, 0
    for i in range(len(gaps) if counted else 0):
        if not np.isnan(gaps[i]) and marks[i] != UNSEEN:
            requests, seconds = requests + marks[i], seconds + gaps[i]
        breaks += np.isnan(gaps[i])
    is_fluid, spaces = requests > _MOST_SERVED_SINGLY, np.empty(0)
    if not is_fluid:
        spaces = request_gaps(gaps, marks, counted, draw + 2 * _DRAWS_APART)
        requests, seconds, breaks = len(spaces) - 1, 0.0, 0
        for space in spaces:
            breaks += space == np.inf
            seconds += space if space < np.inf else 0.0
    is_advised = queues[CAPACITY, ADVICE] > 0
    _follow_rate(sums, requests - (0 if counted else breaks), seconds)
    if not sums[SECONDS] > 0:
        return
    if not is_advised:
        _set_capacities(queues, sums, question)

    kept = math.exp(-min(requests, _BLOCK) / min(_LATE_REMEMBERED / probability, _LONGEST_MEMORY))
    rooms = np.empty(RUNGS + 1)
    for k in range(RUNGS + 1):
        capacity = queues[CAPACITY, k]
        # Gives the work in service about the variance that it has in a pool with this SCV.
        rooms[k] = (servers - 1) * (1 + scv) / 2
        queues[BACKLOG, k] = 0.0 if breaks else max(queues[BACKLOG, k] + requests - capacity * seconds, 0.0)
        queues[LATE, k] *= kept
    missed = 0.0
    for k in range(RUNGS + 1 if is_fluid else 0):
        queue = queues[CAPACITY, k], rooms[k], queues[WORK, k]
        missed, queues[WORK, k] = serve_as_fluid(gaps, marks, target, scv, *queue)
        queues[LATE, k] += missed
    if not is_fluid:
        serve_side_by_side(spaces, table, draw, target, queues[CAPACITY], rooms, queues[WORK], queues[LATE])
    sums[SEEN] += requests
    sums[TRIED] = sums[TRIED] * kept + requests
    if is_advised:
        rate = queues[CAPACITY, ADVICE] / servers
        if is_fluid:  # the advice has the last column, so `missed` is its own
            pool[:] = (queues[WORK, ADVICE] - rooms[ADVICE]) / len(pool)
        else:
            missed = serve_exactly(spaces, table, draw + _DRAWS_APART, target, rate, pool)
        sums[JUDGED] += requests
        sums[MISSED] += missed
        sums[RECENT_JUDGED] = sums[RECENT_JUDGED] * kept + requests
        sums[RECENT_MISSED] = sums[RECENT_MISSED] * kept + missed
    _set_capacities(queues, sums, question)
