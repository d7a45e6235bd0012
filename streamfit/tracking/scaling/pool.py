"""A simulated pool that obeys the plan: a heap of the times at which its servers are next free."""

import math

import numpy as np

from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, inlined, part


@inlined
def serve(pool: Floats, time: float, work: float) -> float:
    """Give a request to the first server that is free, and return its wait."""
    start, at = max(pool[0], time), 0
    while 2 * at + 1 < len(pool):
        left, right = 2 * at + 1, min(2 * at + 2, len(pool) - 1)
        child = right if pool[right] < pool[left] else left
        if pool[child] >= start + work:
            break
        pool[at], at = pool[child], child
    pool[at] = start + work
    return float(start - time)


@allocating_part
def resized(pool: Floats, servers: int, ready_at: float, queue_ends: float) -> Floats:
    """Those that leave are the next to be free. New ones share any queue that is left by `ready_at`."""
    new = np.empty(servers)
    while len(pool) > servers:
        last, pool = pool[-1], pool[:-1]
        if len(pool):
            pool[0] = last
            serve(pool, last, 0.0)
    queued = max(queue_ends - ready_at, 0.0) if servers > len(pool) else 0.0
    shared = queued * len(pool) / max(servers, 1)
    for at in range(servers):
        free_at = max(pool[at] - queued + shared, 0.0) if at < len(pool) else ready_at + shared
        while at and new[(at - 1) // 2] > free_at:
            new[at], at = new[(at - 1) // 2], (at - 1) // 2
        new[at] = free_at
    return new


@part
def spare_servers(load: float, late: float, patience: float) -> float:
    """Those beyond the load that leave this share late, by Erlang's C formula for any real number of them.

    A wait is late if it is over `patience` mean service times.
    """
    few, enough = 0.0, 3 + math.sqrt(-3 * load * math.log(late)) - math.log(late)
    for _ in range(9):
        spare = (few + enough) / 2
        servers = load + spare
        all_busy = math.exp(servers * math.log(load) - load - math.lgamma(servers + 1))
        blocked = 2 * all_busy / math.erfc(-(spare + 0.5) / math.sqrt(2 * load))
        waiting = blocked / (1 - load / servers * (1 - blocked))
        few, enough = (spare, enough) if waiting * math.exp(-spare * patience) > late else (few, spare)
    return enough
