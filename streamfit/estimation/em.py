"""Accelerated, monotone EM (Rydén; Roberts, Ephraim and Dieguez; Breuer; Mark and Ephraim, eq. 42).

EM's step is the score scaled by the complete-data information. A limited-memory quasi-Newton update
corrects that scaling for the information that is missing, and a step is kept only if the likelihood
rises. The work is done on the square roots of the rates, where a rate that belongs at zero is an
ordinary smooth optimum and one that does not is pushed away from it.
"""

import math
from collections import deque
from typing import Literal

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.model.arrays import Floats
from streamfit.model.compiling import hot_kernel

StopReason = Literal["converged", "iteration_limit", "impossible"]

_REMEMBERED_STEPS = 40
# A climb has converged when this many steps together gained less than the tolerance.
_QUIET_STEPS = 4
# A rate may sink until it stands for this many jumps in the whole record. Zero would disconnect the chain.
_FEWEST_JUMPS = 1e-9


class Climb:
    """One run of EM from one start. It can be resumed, so that several can be raced."""

    def __init__(self, likelihood: Likelihood, rates: Floats, tolerance: float) -> None:
        self.likelihood, self._tolerance = likelihood, tolerance
        self._floor = _FEWEST_JUMPS / likelihood.elapsed
        self._ceiling = max(likelihood.ceiling, float(rates.max()))
        self.iterations = self.passes = 0
        self._roots = np.sqrt(np.maximum(rates, self._floor))
        self.rates, self.statistics, self._score = self._visit(self._roots)
        self.stop_reason: StopReason = "iteration_limit" if math.isfinite(self.loglik) else "impossible"
        self._history = np.empty((_REMEMBERED_STEPS, 2, len(rates)))
        self._remembered = 0
        self._gains: deque[float] = deque([math.inf], maxlen=_QUIET_STEPS)

    @property
    def loglik(self) -> float:
        return self.statistics.loglik

    def run(self, passes: int) -> "Climb":
        """Go on for about this many more passes over the record, or until converged."""
        limit = self.passes + passes
        while self.stop_reason == "iteration_limit" and self.passes < limit:
            before = self.loglik
            if not self._step():
                if not self._remembered:
                    self.stop_reason = "converged"  # not even EM's own step gains anything
                self._remembered = 0
                continue
            self.iterations += 1
            self._gains.append(self.loglik - before)
            if sum(self._gains) < self._tolerance:
                self.stop_reason = "converged"
        return self

    def _visit(self, roots: Floats) -> tuple[Floats, Statistics, Floats]:
        rates = _project(roots, self._floor, self._ceiling)
        statistics = self.likelihood.evaluate(rates)
        self.passes += 1
        return (rates, statistics, _root_score(roots, rates, *statistics[1:3], self._ceiling))

    def _step(self) -> bool:
        direction, slope = _direction(
            self._roots, self.rates, *self.statistics[1:3], self._score, self._history, self._remembered
        )
        if not slope > 0:
            return False
        length, best, highest = 1.0, None, self.loglik
        for _ in range(5):
            roots = self._roots + length * direction
            rates, statistics, score = self._visit(roots)
            onward = float(score @ direction)
            if statistics.loglik > highest and math.isfinite(onward):
                best, highest = (roots, rates, statistics, score), statistics.loglik
                if length < 1 or onward < 0.9 * slope:
                    break
                length *= 4
            elif best is None:
                length *= 0.25
            else:
                break
        if best is None:
            return False
        moved, bend = best[0] - self._roots, self._score - best[3]
        if moved @ bend > 0:
            self._history[self._remembered % _REMEMBERED_STEPS] = moved, bend
            self._remembered += 1
        self._roots, self.rates, self.statistics, self._score = best
        return True


@hot_kernel
def _project(roots: Floats, floor: float, ceiling: float) -> Floats:
    """The rates within their box. The roots are moved into it too, keeping their signs."""
    rates = np.empty(len(roots))
    for i in range(len(roots)):
        rates[i] = min(max(roots[i] ** 2, floor), ceiling)
        roots[i] = math.copysign(math.sqrt(rates[i]), roots[i])
    return rates


@hot_kernel
def _root_score(roots: Floats, rates: Floats, jumps: Floats, exposure: Floats, ceiling: float) -> Floats:
    score = np.empty(len(roots))
    for i in range(len(roots)):
        rise = jumps[i] / rates[i] - exposure[i]
        score[i] = 0.0 if rise > 0 and rates[i] >= ceiling else 2 * roots[i] * rise
    return score


@hot_kernel
def _direction(
    roots: Floats,
    rates: Floats,
    jumps: Floats,
    exposure: Floats,
    score: Floats,
    history: Floats,
    remembered: int,
) -> tuple[Floats, float]:
    """The two-loop recursion and the slope along its result. With nothing remembered it is EM's step."""
    size, kept = len(roots), min(remembered, len(history))
    direction, weights, curvatures = score.copy(), np.zeros(kept), np.zeros(kept)
    least = 0.0
    for i in range(size):
        least = max(least, 1e-12 * exposure[i])
    for age in range(kept):
        pair = history[(remembered - 1 - age) % len(history)]
        for i in range(size):
            weights[age] += pair[0, i] * direction[i]
            curvatures[age] += pair[0, i] * pair[1, i]
        for i in range(size):
            direction[i] -= weights[age] / curvatures[age] * pair[1, i]
    for i in range(size):
        scale = 2 * (exposure[i] + math.sqrt(exposure[i] * jumps[i] / rates[i]))
        # The floor leaves the rates of a state that is never visited where they are.
        direction[i] /= max(scale, least)
    for age in range(kept - 1, -1, -1):
        pair = history[(remembered - 1 - age) % len(history)]
        for i in range(size):
            weights[age] -= pair[1, i] * direction[i]
        for i in range(size):
            direction[i] += weights[age] / curvatures[age] * pair[0, i]
    slope = 0.0
    for i in range(size):
        slope += score[i] * direction[i]
    return direction, slope
