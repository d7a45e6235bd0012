"""The queues, counts and gaps of many nearly equal models at once, which is what a Jacobian needs.

`analysis` gives the same figures for one model of any kind, too slowly for a search. Here the queue is the
matrix-geometric one (Neuts): an arrival finds n or more customers with probability π Rⁿ D1 1. R is solved for
the first model alone, and corrected to first order for the others.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.support.arrays import Floats

# Each step of a doubling algorithm covers twice the queue lengths, so this many cover any queue.
_MOST_DOUBLINGS = 40
# Doubling stops when the terms left are this small. Their size is squared at each step.
_NEGLIGIBLE = 1e-9
# A matrix exponential starts from this many Taylor terms, at a norm of at most this.
_TAYLOR_TERMS, _TAYLOR_NORM = 4, 0.25


class Models(NamedTuple):
    """MAPs with a mean rate of 1, stacked along the first axis. Each result has one row for each."""

    silent: Floats
    arrivals: Floats
    shares: Floats

    def rate_matrices(self, service_rates: Floats) -> Floats:
        """R, as (model, service rate, from, to)."""
        served = service_rates[:, None, None]
        sojourn = _level_sojourn(self.silent[0], self.arrivals[0], served)
        first = self.arrivals[0] @ sojourn
        if len(self.silent) == 1:
            return np.asarray(first[None])
        # Differentiating D1 + R (D0 - μ) + μ R² = 0 gives dR = C + R dR G, a series summed by doubling.
        moved = (self.arrivals - self.arrivals[0])[:, None] + first @ (self.silent - self.silent[0])[:, None]
        change, left, right = moved @ sojourn, first, served * sojourn
        for _ in range(_MOST_DOUBLINGS):
            unfinished = np.flatnonzero(left.max(axis=(1, 2)) > _NEGLIGIBLE)
            if not len(unfinished):
                break
            for rate in unfinished:
                change[:, rate] += left[rate] @ change[:, rate] @ right[rate]
            left, right = left @ left, right @ right
        return np.asarray(first + change)

    def mean_waits(self, rate_matrices: Floats, service_rates: Floats) -> Floats:
        ahead = np.linalg.solve(self._identity - rate_matrices, self._event_rates[:, None])
        return np.asarray((self.shares[:, None, None] @ rate_matrices @ ahead)[..., 0, 0] / service_rates)

    def late(self, rate_matrices: Floats, service_rates: Floats, targets: Floats) -> Floats:
        """The share of waits over each target, at the service rate that goes with it."""
        decay = _exponential((rate_matrices - self._identity) * (service_rates * targets)[:, None, None])
        found = self.shares[:, None, None] @ rate_matrices @ decay @ self._event_rates[:, None]
        return np.asarray(found[..., 0, 0])

    def dispersions(self, shortest: float, count: int) -> Floats:
        """The variance of the count over its mean, in windows that are each four times the last."""
        size = len(self._identity)
        # As in `moments.dispersion_over`. Squaring the exponential doubles the window.
        chained = np.tile(np.eye(size + 2, k=1), (len(self.silent), 1, 1))
        chained[:, :size, :size] = self.silent + self.arrivals
        chained[:, :size, size] = self._event_rates[..., 0] - 1
        power, after_event, found = _exponential(chained * shortest), self._after_event, []
        for step in range(count):
            found.append(1 + 2 * (after_event @ power[:, :size, -1:])[:, 0, 0] / (shortest * 4**step))
            power = np.linalg.matrix_power(power, 4)
        return np.column_stack(found)

    def scv(self) -> Floats:
        remaining = np.linalg.solve(-self.silent, np.ones_like(self._event_rates))
        return np.asarray(2 * (self.shares[:, None] @ remaining)[:, 0] - 1)

    def outlasting(self, scales: Floats) -> Floats:
        """The chance that a gap outlasts an exponential time with each of these means."""
        racing = self._identity - self.silent[:, None] * scales[:, None, None]
        chances = np.linalg.solve(racing, np.ones_like(racing[..., :1]))
        return np.asarray((self._after_event[:, None] @ chances)[..., 0, 0])

    @property
    def _identity(self) -> Floats:
        return np.eye(self.shares.shape[1])

    @property
    def _event_rates(self) -> Floats:
        return np.asarray(self.arrivals.sum(axis=2, keepdims=True))

    @property
    def _after_event(self) -> Floats:
        return np.asarray(self.shares[:, None] @ self.arrivals)


def _level_sojourn(silent: Floats, arrivals: Floats, served: Floats) -> Floats:
    """The time at a queue length, by phase, before it first falls lower: cyclic reduction (Bini, Meini)."""
    down = served * np.eye(len(silent))
    up, local = np.broadcast_to(arrivals, down.shape).copy(), silent - down
    lowest, unfinished = local.copy(), np.arange(len(served))
    for _ in range(_MOST_DOUBLINGS):
        stay = np.linalg.inv(-local)
        rise, fall = up @ stay, down @ stay
        returning = rise @ down
        lowest[unfinished] += returning
        going = rise.max(axis=(1, 2)) > _NEGLIGIBLE
        if not going.any():
            break
        local, up, down = (local + returning + fall @ up)[going], (rise @ up)[going], (fall @ down)[going]
        unfinished = unfinished[going]
    return np.asarray(np.linalg.inv(-lowest))


def _exponential(matrices: Floats) -> Floats:
    """Unlike SciPy's, this scales all the matrices alike, so that their differences are smooth."""
    norm = float(np.abs(matrices).sum(axis=-1).max(initial=_TAYLOR_NORM))
    squarings = math.ceil(math.log2(norm / _TAYLOR_NORM))
    small, identity = matrices / 2.0**squarings, np.eye(matrices.shape[-1])
    # The identity is added last, or it would round away the slow rates.
    excess = small / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        excess = (small + small @ excess) / term
    for _ in range(squarings):
        excess = excess @ (excess + 2 * identity)
    return np.asarray(identity + excess)
