"""What is measured on a trace, for a model to reproduce."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel

# Mean waits are matched at these loads: light ones feel the short bursts, and heavy ones the slow swings.
UTILISATIONS = np.array([0.1, 0.3, 0.45, 0.6, 0.73, 0.85])
# For each of these wait targets, the service rate that leaves this share of waits over it is matched.
WAIT_TARGETS, LATE_SHARE = np.array([1.5, 5.0, 11.0, 23.0, 50.0, 150.0]), 0.01
# The gaps' distribution is matched by the chance that a gap outlasts an exponential time of each mean.
GAP_SCALES = np.array([0.01, 0.1, 0.5, 3.0])
# Counts are compared in windows from this length up, each four times the last.
SHORTEST_WINDOW = 0.25
# A variance of counts needs about this many windows to mean anything.
_FEWEST_WINDOWS = 16
# No more windows than this are counted, spread over the trace, which bounds the memory.
_MOST_WINDOWS = 500_000
# A short trace is queued again with new service times up to this many waits, so that their luck averages out.
_LEAST_WAITS = 300_000
# Service rates are sought in this range. Nearer to 1, a trace's waits depend mostly on where it ends.
SERVICE_RATE_RANGE = (1.03, 1e7)
# The precision of the logarithm of a service rate.
RATE_TOLERANCE = 1e-3


class TraceQueue:
    """The trace's own arrivals at one exponential server."""

    def __init__(self, gaps: Floats, seed: int) -> None:
        self._gaps = gaps
        rounds = math.ceil(_LEAST_WAITS / len(gaps))
        self._work = np.random.default_rng(seed).standard_exponential((rounds, len(gaps)))
        self._work /= self._work.mean()

    def mean_wait(self, service_rate: float) -> float:
        return _lindley(self._gaps, self._work, service_rate, math.inf)[0]

    def late(self, service_rate: float, target: float) -> float:
        """The share of waits over the target."""
        return _lindley(self._gaps, self._work, service_rate, target)[1]

    def capacity(self, target: float, share: float = LATE_SHARE) -> float:
        """The service rate that leaves this share late; NaN if it lies outside `SERVICE_RATE_RANGE`."""

        def excess(log_rate: float) -> float:
            return self.late(math.exp(log_rate), target) - share

        low, high = map(math.log, SERVICE_RATE_RANGE)
        if not excess(low) > 0 > excess(high):
            return math.nan
        return math.exp(brentq(excess, low, high, xtol=RATE_TOLERANCE))


class Limit(NamedTuple):
    """A bound on a model's late share, for one target at one service rate."""

    target: float
    service_rate: float
    share: float
    weight: float  # positive for an upper bound, negative for a lower one


class Profile(NamedTuple):
    """The figures of one trace."""

    length: int
    mean_waits: Floats  # at `UTILISATIONS`
    targets: Floats  # those of `WAIT_TARGETS` that have a capacity
    capacities: Floats
    dispersions: Floats  # the variance of the count over its mean, in each window
    scv: float
    outlasting: Floats  # at `GAP_SCALES`
    limits: tuple[Limit, ...] = ()


def profile_of(gaps: Floats, queue: TraceQueue) -> Profile:
    capacities = np.array([queue.capacity(target) for target in WAIT_TARGETS])
    times, dispersions, window = np.cumsum(gaps), [], SHORTEST_WINDOW
    while window * _FEWEST_WINDOWS <= len(gaps):
        # The windows overlap, so that the result does not depend on where their edges fall.
        starts = np.linspace(0, len(gaps) - window, min(int(4 * len(gaps) / window), _MOST_WINDOWS))
        counts = np.searchsorted(times, starts + window) - np.searchsorted(times, starts)
        dispersions.append(np.square(counts - window).mean() / window)
        window *= 4
    return Profile(
        length=len(gaps),
        mean_waits=np.array([queue.mean_wait(1 / load) for load in UTILISATIONS]),
        targets=WAIT_TARGETS[~np.isnan(capacities)],
        capacities=capacities[~np.isnan(capacities)],
        dispersions=np.array(dispersions),
        scv=float(gaps.var()),
        outlasting=np.array([-np.expm1(-gaps / scale).mean() for scale in GAP_SCALES]),
    )


@kernel
def _lindley(gaps: Floats, work: Floats, service_rate: float, target: float) -> tuple[float, float]:
    """The mean wait and the share over the target, with each row of `work` as the customers' demands."""
    total, late, service_time = 0.0, 0, 1 / service_rate
    for row in range(len(work)):
        wait = 0.0
        for k in range(len(gaps)):
            wait = max(wait + (work[row, k] * service_time - gaps[k]), 0.0)
            total += wait
            late += wait > target
    return total / work.size, late / work.size
