"""A record's requests put through a pool that is resized, and whose new servers take time to start.

The pool's size is set at each poll. A server is paid for from the poll that asks for it, takes requests once
it has been wanted for the start-up time, and finishes its request when it is let go.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.special import gammaincc, gammaln, xlogy

from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel

# The defaults of Kubernetes: seconds between polls, the polls that a metric is averaged over, those for which
# a size is held before it falls, and the share by which the metric may stray from its target.
POLL, _AVERAGED, _HELD, _TOLERANCE = 15.0, 4, 20, 0.1
# The autoscaler's idea of a request's work is the mean of this many.
_RECENT_WORKS = 500


class Requests(NamedTuple):
    """Served singly, first come, first served. Times are seconds from the first poll."""

    times: Floats
    work: Floats

    def arrived_by(self, times: Floats) -> Floats:
        return np.searchsorted(self.times, times).astype(float)

    def work_by(self, times: Floats) -> Floats:
        """The mean work of the latest requests."""
        totals, last = np.append(0, self.work.cumsum()), np.searchsorted(self.times, times)
        first = np.maximum(last - _RECENT_WORKS, 0)
        return np.asarray((totals[last] - totals[first]) / np.maximum(last - first, 1))

    def late(self, ready: Integers, target: float) -> Floats:
        """How many of the requests after each poll wait longer than the target."""
        return _late_requests(self.times, self.work, ready, target)


class Flow(NamedTuple):
    """Requests too many to serve singly, as running totals at times that include every poll.

    Each waits for the backlog that builds above the capacity, and by Erlang's C formula below it.
    """

    times: Floats
    arrived: Floats
    work: Floats  # the mean between each time and the next
    scv: float

    def arrived_by(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.arrived)

    def work_by(self, times: Floats) -> Floats:
        return self.work[np.maximum(np.searchsorted(self.times, times) - 1, 0)]

    def late(self, ready: Integers, target: float) -> Floats:
        polls, seconds = (self.times[:-1] // POLL).astype(np.int64), np.diff(self.times)
        counts, servers = np.diff(self.arrived), ready[polls]
        capacity, growth = np.append(0, (servers * seconds).cumsum()), counts * self.work - servers * seconds
        excess = np.append(0, growth.cumsum())
        backlog = (excess - np.minimum.accumulate(excess))[:-1]
        # One moment stands for each span. The golden ratio spreads them evenly over its length.
        into = np.arange(1, len(polls) + 1) * (math.sqrt(5) - 1) / 2 % 1
        now = self.times[:-1] + into * seconds
        served = np.interp(now + target, self.times, capacity) - np.interp(now, self.times, capacity)
        served += np.maximum(now + target - self.times[-1], 0) * servers[-1]
        slack = served - np.maximum(backlog + into * growth, 0)
        # Near the capacity, chance has only the span in which to build a queue.
        servers, busiest = np.maximum(servers, 1), 1 - 1 / np.sqrt(counts + 2)
        busy = np.minimum(counts * self.work / seconds / servers, busiest)
        load = busy * servers
        blocked = np.exp(xlogy(servers, load) - load - gammaln(servers + 1)) / gammaincc(servers + 1, load)
        patience = np.maximum(slack, 0) / np.maximum(self.work, 1e-12) * 2 / (1 + self.scv)
        by_chance = blocked / (1 - busy * (1 - blocked)) * np.exp(-(1 - busy) * patience)
        is_stuck = (slack < 0) | ((slack == 0) & (ready[polls] == 0))
        return np.bincount(polls, counts * np.where(is_stuck, 1.0, by_chance), len(ready)).astype(float)


def ready_servers(wanted: Integers, startup: float) -> Integers:
    """Those that have been wanted for the whole start-up. The first pool is ready at once."""
    lag = min(math.ceil(startup / POLL), len(wanted))
    return np.asarray(minimum_filter1d(wanted, lag + 1, mode="nearest", origin=lag // 2))


def least_enough(is_enough: Callable[[int], bool], fewest: int, most: int, guess: int) -> int:
    """The smallest number of servers within these bounds that is enough, or else the largest."""
    few, enough = fewest - 1, min(max(guess, fewest), most)
    while enough < most and not is_enough(enough):
        few, enough = enough, min(2 * enough, most)
    while enough - few > 1:
        middle = (few + enough) // 2
        few, enough = (few, middle) if is_enough(middle) else (middle, enough)
    return enough


def offered_load(requests: Requests | Flow, polls: Floats) -> Floats:
    """The servers that the requests of the minute before each poll would keep busy."""
    seconds = _AVERAGED * POLL
    rate = (requests.arrived_by(polls) - requests.arrived_by(polls - seconds)) / seconds
    return np.asarray(rate * requests.work_by(polls))


@kernel
def autoscaled(load: Floats, utilisation: float, fewest: int, most: int) -> Integers:
    """The sizes that the rule of Kubernetes' HorizontalPodAutoscaler asks for."""
    proposed, wanted, size = np.empty(len(load), np.int64), np.empty(len(load), np.int64), fewest
    for poll in range(len(load)):
        needed = load[poll] / utilisation
        is_close = abs(needed - size) <= _TOLERANCE * size
        proposed[poll] = size if is_close else max(math.ceil(min(needed, most)), fewest)
        if proposed[poll] > size:
            size = min(proposed[poll], max(2 * size, size + 4))
        else:
            size = min(size, proposed[max(poll - _HELD, 0) : poll + 1].max())
        wanted[poll] = size
    return wanted


@kernel
def _late_requests(times: Floats, work: Floats, ready: Integers, target: float) -> Floats:
    late, departures, start, last = np.zeros(len(ready)), [0.0], 0.0, len(ready) - 1
    for request in range(len(times)):
        start = max(start, times[request])
        while start < math.inf:
            while departures and departures[0] <= start:
                heapq.heappop(departures)
            poll = min(int(start / POLL), last)
            if len(departures) < ready[poll]:
                heapq.heappush(departures, start + work[request])
                break
            start = min(
                departures[0] if departures else math.inf, (poll + 1) * POLL if poll < last else math.inf
            )
        late[min(int(times[request] / POLL), last)] += start - times[request] > target
    return late
