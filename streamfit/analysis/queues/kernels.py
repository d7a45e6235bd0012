"""The two loops of a pool: over its numbers of busy servers, and over its customers."""

import numpy as np

from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel

# The time with spare servers grows like a factorial. Past this nobody waits, and it must not overflow.
_LONGEST_SPARE_TIME = 1e150


@kernel
def fold_spare_servers(silent: Floats, arrivals: Floats, servers: int) -> Floats:
    """Censor the chain to the level at which just one exponential server is free.

    Rates are in units of the pool's total rate, and `arrivals` is D1, D2, ... side by side. A row of the
    result has that level's rates to each phase; then its rates of filling the pool, by the rest of the
    batch and the phase; and last the time at or below the level for each unit of time at it.
    """
    phases, order = arrivals.shape
    width = phases + order + 1
    rows, below = np.zeros((phases, width)), np.zeros((phases, width))
    for busy in range(servers):
        leaving = busy / servers
        for i in range(phases):
            for j in range(phases):
                rows[i, j] = silent[i, j] + leaving * below[i, phases + j]
            for j in range(order):
                carried = below[i, 2 * phases + j] if phases + j < order else 0.0
                rows[i, phases + j] = arrivals[i, j] + leaving * carried
            rows[i, width - 1] = min(1 + leaving * below[i, width - 1], _LONGEST_SPARE_TIME)
            rows[i, i] = 0.0
        if busy == servers - 1:
            break
        # Where and when the level is first left upwards, by elimination without subtraction.
        for k in range(phases):
            rows[k, k] = outflow = 0.0
            for j in range(k + 1, width - 1):
                outflow += rows[k, j]
            for j in range(k + 1, width):
                rows[k, j] /= outflow
            for i in range(phases):
                share = rows[i, k]
                for j in range(k + 1, width):
                    rows[i, j] += share * rows[k, j]
        rows, below = below, rows
    return rows


@kernel
def waits_in_pool(gaps: Floats, work: Floats, servers: int, service_rate: float) -> Floats:
    """Each customer's wait, given the gap before it. After a NaN the pool starts empty."""
    waits, free_at = np.empty(len(gaps)), np.zeros(servers)  # a heap, soonest first
    now = last_departure = 0.0
    for customer in range(len(gaps)):
        now = now + gaps[customer] if gaps[customer] >= 0 else max(now, last_departure)
        start = max(now, free_at[0])
        waits[customer] = start - now
        departure = start + work[customer] / service_rate
        last_departure = max(last_departure, departure)
        place, child = 0, 1
        while child < servers:
            child += child + 1 < servers and free_at[child + 1] < free_at[child]
            if free_at[child] >= departure:
                break
            free_at[place] = free_at[child]
            place, child = child, 2 * child + 1
        free_at[place] = departure
    return waits
