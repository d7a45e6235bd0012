"""A simulation of a pool that shares no code with the package's."""

import heapq

import numpy as np


def pool_waits(times, servers, service_time, scv=1.0):
    random = np.random.default_rng(7)
    work = random.gamma(1 / scv, scv, len(times)) if scv else np.ones(len(times))
    free, waits = [times[0]] * servers, []
    for time, length in zip(times.tolist(), (work * service_time).tolist(), strict=True):
        start = max(free[0], time)
        waits.append(start - time)
        heapq.heapreplace(free, start + length)
    return np.array(waits)
