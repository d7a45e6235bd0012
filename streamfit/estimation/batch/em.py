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
from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel

StopReason = Literal["converged", "iteration_limit", "impossible"]

_REMEMBERED_STEPS = 40
# A climb has converged when this many steps together gained less than the tolerance.
_QUIET_STEPS = 4
# A rate may sink until it stands for this many jumps in the whole record. Zero would disconnect the chain.
_FEWEST_JUMPS = 1e-9


# A point is an array of three rows: the roots of the rates, the rates, and the score in the roots.
_ROOTS, _RATES, _SCORE = range(3)


class EmRun:
    """One run of EM from one start. It can be resumed, so that several can be raced."""

    def __init__(self, likelihood: Likelihood, rates: Floats, tolerance: float) -> None:
        self.likelihood, self._tolerance = likelihood, tolerance
        self._floor = _FEWEST_JUMPS / likelihood.elapsed
        self._ceiling = max(likelihood.ceiling, *rates.tolist())
        self.iterations = self.passes = self._remembered = 0
        self._history = np.empty((_REMEMBERED_STEPS, 2, len(rates)))
        self._gains: deque[float] = deque([math.inf], maxlen=_QUIET_STEPS)
        self._point, self._direction = np.zeros((3, len(rates))), np.sqrt(rates)
        self._point, self._found, _ = self._visit(1.0)
        self.loglik = self._found.item(0)
        self.stop_reason: StopReason = "iteration_limit" if math.isfinite(self.loglik) else "impossible"

    @property
    def rates(self) -> Floats:
        return np.asarray(self._point[_RATES])

    @property
    def statistics(self) -> Statistics:
        return Statistics.from_row(self._found[0], len(self._direction))

    def run(self, passes: int) -> "EmRun":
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

    def _visit(self, length: float) -> tuple[Floats, Floats, float]:
        """The point this far along the direction, its statistics, and the slope there."""
        point = self._point.copy()
        _move(point, self._direction, length, self._floor, self._ceiling)
        found = self.likelihood.evaluate_each(point[_RATES:_SCORE])
        self.passes += 1
        return point, found, _add_score(point, found, self._direction, self._ceiling)

    def _step(self) -> bool:
        slope = _aim(self._point, self._found, self._history, self._remembered, self._direction)
        if not slope > 0:
            return False
        length, best = 1.0, None
        for _ in range(5):
            point, found, onward = self._visit(length)
            if found.item(0) > self.loglik and math.isfinite(onward):
                best, self._found, self.loglik = point, found, found.item(0)
                if length < 1 or onward < 0.9 * slope:
                    break
                length *= 4
            elif best is None:
                length *= 0.25
            else:
                break
        if best is None:
            return False
        self._remembered += _remember(self._point, best, self._history, self._remembered)
        self._point = best
        return True


@kernel
def _move(point: Floats, direction: Floats, length: float, floor: float, ceiling: float) -> None:
    """Move the roots, and project the rates onto their box. The roots follow, keeping their signs."""
    for i in range(len(direction)):
        root = point[_ROOTS, i] + length * direction[i]
        point[_RATES, i] = min(max(root * root, floor), ceiling)
        point[_ROOTS, i] = math.copysign(math.sqrt(point[_RATES, i]), root)


@kernel
def _add_score(point: Floats, found: Floats, direction: Floats, ceiling: float) -> float:
    """Fill in the point's score from its statistics, and return the slope along the direction."""
    size, slope = len(direction), 0.0
    for i in range(size):
        rise = found[0, 1 + i] / point[_RATES, i] - found[0, 1 + size + i]
        point[_SCORE, i] = 0.0 if rise > 0 and point[_RATES, i] >= ceiling else 2 * point[_ROOTS, i] * rise
        slope += point[_SCORE, i] * direction[i]
    return slope


@kernel
def _remember(old: Floats, new: Floats, history: Floats, remembered: int) -> bool:
    """Keep a step and its change of score, if the likelihood curved downward along it."""
    slot, curvature = remembered % len(history), 0.0
    for i in range(old.shape[1]):
        curvature += (new[_ROOTS, i] - old[_ROOTS, i]) * (old[_SCORE, i] - new[_SCORE, i])
    for i in range(old.shape[1] if curvature > 0 else 0):
        history[slot, 0, i] = new[_ROOTS, i] - old[_ROOTS, i]
        history[slot, 1, i] = old[_SCORE, i] - new[_SCORE, i]
    return curvature > 0


@kernel
def _aim(point: Floats, found: Floats, history: Floats, remembered: int, direction: Floats) -> float:
    """Set the direction by the two-loop recursion, and return its slope. With no history it is EM's step."""
    size, kept = len(direction), min(remembered, len(history))
    weights, curvatures, least = np.zeros(kept), np.zeros(kept), 0.0
    for i in range(size):
        direction[i] = point[_SCORE, i]
        least = max(least, 1e-12 * found[0, 1 + size + i])
    for age in range(kept):
        pair = history[(remembered - 1 - age) % len(history)]
        for i in range(size):
            weights[age] += pair[0, i] * direction[i]
            curvatures[age] += pair[0, i] * pair[1, i]
        for i in range(size):
            direction[i] -= weights[age] / curvatures[age] * pair[1, i]
    for i in range(size):
        jumps, exposure = found[0, 1 + i], found[0, 1 + size + i]
        scale = 2 * (exposure + math.sqrt(exposure * jumps / point[_RATES, i]))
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
        slope += point[_SCORE, i] * direction[i]
    return slope
