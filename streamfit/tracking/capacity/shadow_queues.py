"""Queues that serve a stream's real arrivals with simulated service times.

Work is counted in mean requests, and a capacity is the total rate of all servers.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammainc, gammaincinv

from streamfit.analysis.queues.sizing import waiting_power
from streamfit.events.marks import UNSEEN
from streamfit.support.arrays import Codes, Floats
from streamfit.support.compiling import allocating_part, inlined, part

# Service times are drawn from a table with this many bits of index: fine enough, and it stays in the cache.
_TABLE_BITS = 11
# Below this SCV a service time is as good as constant, and the gamma quantiles lose precision.
_CONSTANT_SCV = 1e-6
# Stands for no room at all where the room is a divisor.
_NO_ROOM = 1e-9

compiled_waiting_power = inlined(waiting_power)


@lru_cache(maxsize=64)
def service_table(scv: float) -> Floats:
    """Equally likely gamma service times. Each is the mean of its slice, so that their mean is exactly 1."""
    size = 1 << _TABLE_BITS
    if scv < _CONSTANT_SCV:
        return np.ones(size)
    edges = gammaincinv(1 / scv, np.linspace(0, 1, size + 1))
    return np.asarray(np.diff(gammainc(1 / scv + 1, edges)) * size)


@inlined
def _random_bits(draw: int) -> np.uint64:
    """The draw of this number, by SplitMix64. With no state, a restart cannot change it."""
    bits = np.uint64(draw) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)


@inlined
def uniform_draw(draw: int) -> float:
    return float(((_random_bits(draw) >> np.uint64(12)) + 0.5) / 2.0**52)


def first_draw(seed: int) -> int:
    """Seeds are spread over 2^59 draws, which leaves the kernels' integers room to count on."""
    return seed * 0x2545F4914F6CDD1D % (1 << 59)


@inlined
def service_draw(table: Floats, draw: int) -> float:
    return table[_random_bits(draw) >> np.uint64(64 - _TABLE_BITS)]  # type: ignore[no-any-return]


@allocating_part
def request_gaps(gaps: Floats, marks: Codes, counted: bool, draw: int) -> Floats:
    """The time before each request, infinite at a break, and then the time after the last.

    `marks` has the batch size or count that ends each gap, or is empty for single events.
    """
    total = len(gaps) if len(marks) == 0 else 0
    for i in range(len(marks)):
        is_known = marks[i] != UNSEEN and not (counted and np.isnan(gaps[i]))
        total += marks[i] if is_known else int(not counted)
    spaces, at = np.zeros(total + 1), 0
    for i in range(len(gaps)):
        size = marks[i] if len(marks) else 1
        if not counted:
            spaces[at] = np.inf if np.isnan(gaps[i]) else gaps[i]
            at += 1 if size == UNSEEN else size
        elif np.isnan(gaps[i]):
            spaces[at] = np.inf
        elif size != UNSEEN:
            # Exponential spaces, scaled to fill the interval, place the requests in it at random.
            carried, length = spaces[at], 0.0
            for j in range(at, at + size + 1):
                spaces[j] = -np.log(uniform_draw(draw + j))
                length += spaces[j]
            for j in range(at, at + size + 1):
                spaces[j] *= gaps[i] / length
            spaces[at] += carried
            at += size
    return spaces


@allocating_part
def serve_side_by_side(
    spaces: Floats,
    table: Floats,
    draw: int,
    target: float,
    capacities: Floats,
    rooms: Floats,
    work: Floats,
    late: Floats,
) -> None:
    """Run a queue at each capacity, updating its `work` and adding to its `late`.

    With no room this is Lindley's recursion for one server. A pool is approximated: work up to its room is
    in service, delays nobody, and drains in proportion to itself. Single precision doubles the speed.
    """
    queues, zero, one = len(work), np.float32(0), np.float32(1)
    rate, room, limit = (
        np.empty(queues, np.float32),
        np.empty(queues, np.float32),
        np.empty(queues, np.float32),
    )
    held, over, is_pool = np.empty(queues, np.float32), np.zeros(queues, np.int32), False
    unit = capacities[0]  # keeps single precision in range in any unit of time
    for k in range(queues):
        rate[k], room[k], held[k] = capacities[k] / unit, max(rooms[k], _NO_ROOM), work[k]
        limit[k] = rooms[k] + capacities[k] * target
        is_pool |= rooms[k] > 0
    for i in range(len(spaces)):
        arrives = np.int32(i < len(spaces) - 1)
        space, service = np.float32(spaces[i] * unit), np.float32(service_draw(table, draw + i) * arrives)
        if is_pool:
            for k in range(queues):
                left = held[k] - rate[k] * space
                serving = held[k] if held[k] < room[k] else room[k]
                decay = (serving - left) / room[k]
                decayed = serving / (one + decay * (one + np.float32(0.5) * decay))
                left = left if left > room[k] else decayed
                over[k] += arrives if left > limit[k] else np.int32(0)
                held[k] = left + service
        else:
            for k in range(queues):
                left = held[k] - rate[k] * space
                over[k] += arrives if left > limit[k] else np.int32(0)
                held[k] = (left if left > zero else zero) + service
    for k in range(queues):
        work[k] = held[k]
        late[k] += over[k]


@part
def serve_exactly(spaces: Floats, table: Floats, draw: int, target: float, rate: float, pool: Floats) -> int:
    """The late requests at servers of this rate. `pool` is a heap of the work before each one is free."""
    servers, done, late = len(pool), 0.0, 0
    for i in range(len(spaces)):
        if np.isinf(spaces[i]):
            pool[:] = 0.0
        else:
            done += rate * spaces[i]
        if i == len(spaces) - 1:
            break
        late += pool[0] - done > rate * target
        finish, at = max(pool[0], done) + service_draw(table, draw + i), 0
        while 2 * at + 1 < servers:
            left = 2 * at + 1
            child = left + int(pool[min(left + 1, servers - 1)] < pool[left])
            if pool[child] >= finish:
                break
            pool[at], at = pool[child], child
        pool[at] = finish
    for k in range(servers):
        pool[k] = max(pool[k] - done, 0.0)
    return late


@part
def serve_as_fluid(
    gaps: Floats, counts: Codes, target: float, scv: float, capacity: float, room: float, work: float
) -> tuple[float, float]:
    """The late requests and the work left, for counts too large to serve one by one.

    The work beyond the room moves at the difference of the two rates. While there is none, requests are
    late as often as Poisson arrivals at that rate would be, by Sakasegawa's chance of waiting.
    """
    servers, limit = 1 + 2 * room / (1 + scv), capacity * target
    late, waiting = 0.0, max(work - room, 0.0)
    for i in range(len(gaps)):
        if np.isnan(gaps[i]):
            waiting = 0.0
            continue
        requests = 0.0 if counts[i] == UNSEEN else float(counts[i])
        growth = requests - capacity * gaps[i]
        if growth >= 0:
            share = 1 - min(max(limit - waiting, 0.0) / max(growth, _NO_ROOM), 1.0)
        else:
            load, share = requests / (capacity * gaps[i]), min(max(waiting - limit, 0.0) / -growth, 1.0)
            by_chance = load ** compiled_waiting_power(servers) * math.exp(
                -2 * limit * (1 - load) / (1 + scv)
            )
            share += (1 - share) * by_chance
        late, waiting = late + share * requests, max(waiting + growth, 0.0)
    return late, room + waiting
