"""Accelerated, monotone EM (Rydén; Roberts, Ephraim and Dieguez; Breuer; Mark and Ephraim, eq. 42).

EM's step is the score scaled by the complete-data information. A limited-memory quasi-Newton update
(L-BFGS) corrects that scaling for the information that is missing, and a line search keeps a step only if
the likelihood rises. The work is done on the square roots of the rates, where a rate that belongs at zero
is an ordinary smooth optimum and one that does not is pushed away from it.
"""

import math
from collections import deque
from typing import Literal

import numpy as np

from streamfit.estimation.batch.floors import EM_FLOOR_JUMPS
from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel

StopReason = Literal["converged", "iteration_limit", "impossible"]

# Past steps that L-BFGS keeps. A long history costs little beside a pass over the record.
_HISTORY_STEPS = 40
# A run has converged when this many steps together gained less than the tolerance. One small step may be
# chance.
_CONVERGENCE_STEPS = 4
# The line search multiplies or divides the step by this factor. Each trial costs a pass, so it is coarse.
_LINE_SEARCH_FACTOR, _LINE_SEARCH_TRIALS = 4, 5
# A step is long enough once the slope has fallen to this share: Wolfe's condition, at its usual value.
_WOLFE_CURVATURE = 0.9
# A step is divided by at least this share of the largest exposure, so that the rates of a state that is never
# visited stay where they are.
_LEAST_EXPOSURE_SHARE = 1e-12

# A point is an array of three rows: the rates' square roots, the rates, and the score in the square roots.
_SQUARE_ROOTS, _RATES, _SCORE = range(3)


class EmRun:
    """One run of EM from one start. It can be resumed, so that several can be compared part of the way."""

    def __init__(self, likelihood: Likelihood, rates: Floats, tolerance: float) -> None:
        self.likelihood, self._tolerance = likelihood, tolerance
        self._floor = EM_FLOOR_JUMPS / likelihood.elapsed
        self._ceiling = max(likelihood.ceiling, *rates.tolist())
        self.iterations = self.passes = self._steps_recorded = 0
        self._history = np.empty((_HISTORY_STEPS, 2, len(rates)))
        self._gains: deque[float] = deque([math.inf], maxlen=_CONVERGENCE_STEPS)
        # The start is evaluated as one whole step from the origin.
        self._point, self._direction = np.zeros((3, len(rates))), np.sqrt(rates)
        self._point, self._statistics_row, _ = self._evaluate_step(1.0)
        self.loglik = self._statistics_row.item(0)
        self.stop_reason: StopReason = "iteration_limit" if math.isfinite(self.loglik) else "impossible"

    @property
    def rates(self) -> Floats:
        return np.asarray(self._point[_RATES])

    @property
    def statistics(self) -> Statistics:
        return Statistics.from_row(self._statistics_row[0], len(self._direction))

    def run(self, passes: int) -> "EmRun":
        """Go on for about this many more passes over the record, or until converged."""
        limit = self.passes + passes
        while self.stop_reason == "iteration_limit" and self.passes < limit:
            before = self.loglik
            if not self._step():
                if not self._steps_recorded:
                    self.stop_reason = "converged"  # not even EM's own step gains anything
                self._steps_recorded = 0  # the history misled the step, so try EM's own
                continue
            self.iterations += 1
            self._gains.append(self.loglik - before)
            if sum(self._gains) < self._tolerance:
                self.stop_reason = "converged"
        return self

    def _evaluate_step(self, length: float) -> tuple[Floats, Floats, float]:
        """The point this far along the direction, its statistics, and the slope there."""
        point = self._point.copy()
        _move(point, self._direction, length, self._floor, self._ceiling)
        statistics = self.likelihood.evaluate_each(point[_RATES:_SCORE])
        self.passes += 1
        return point, statistics, _add_score(point, statistics, self._direction, self._ceiling)

    def _step(self) -> bool:
        """One iteration: a direction, and a line search along it. False if no trial raised the likelihood."""
        slope = _set_direction(
            self._point, self._statistics_row, self._history, self._steps_recorded, self._direction
        )
        if not slope > 0:
            return False
        length, best = 1.0, None
        for _ in range(_LINE_SEARCH_TRIALS):
            point, statistics, new_slope = self._evaluate_step(length)
            if statistics.item(0) > self.loglik and math.isfinite(new_slope):
                best, self._statistics_row, self.loglik = point, statistics, statistics.item(0)
                if length < 1 or new_slope < _WOLFE_CURVATURE * slope:
                    break
                length *= _LINE_SEARCH_FACTOR
            elif best is None:
                length /= _LINE_SEARCH_FACTOR
            else:
                break
        if best is None:
            return False
        self._steps_recorded += _add_to_history(self._point, best, self._history, self._steps_recorded)
        self._point = best
        return True


@kernel
def _move(point: Floats, direction: Floats, length: float, floor: float, ceiling: float) -> None:
    """Move the square roots along the direction, keeping each rate between `floor` and `ceiling`."""
    for i in range(len(direction)):
        root = point[_SQUARE_ROOTS, i] + length * direction[i]
        point[_RATES, i] = min(max(root * root, floor), ceiling)
        point[_SQUARE_ROOTS, i] = math.copysign(math.sqrt(point[_RATES, i]), root)


@kernel
def _add_score(point: Floats, statistics: Floats, direction: Floats, ceiling: float) -> float:
    """Fill in the point's score from its statistics, and return the slope along the direction."""
    size, slope = len(direction), 0.0
    for i in range(size):
        score = statistics[0, 1 + i] / point[_RATES, i] - statistics[0, 1 + size + i]
        # A rate at the ceiling cannot rise, so its score counts as zero.
        point[_SCORE, i] = (
            0.0 if score > 0 and point[_RATES, i] >= ceiling else 2 * point[_SQUARE_ROOTS, i] * score
        )
        slope += point[_SCORE, i] * direction[i]
    return slope


@kernel
def _add_to_history(old: Floats, new: Floats, history: Floats, steps_recorded: int) -> bool:
    """Keep a step and its change of score, if the likelihood curved downward along it."""
    slot, curvature = steps_recorded % len(history), 0.0
    for i in range(old.shape[1]):
        curvature += (new[_SQUARE_ROOTS, i] - old[_SQUARE_ROOTS, i]) * (old[_SCORE, i] - new[_SCORE, i])
    for i in range(old.shape[1] if curvature > 0 else 0):
        history[slot, 0, i] = new[_SQUARE_ROOTS, i] - old[_SQUARE_ROOTS, i]
        history[slot, 1, i] = old[_SCORE, i] - new[_SCORE, i]
    return curvature > 0


@kernel
def _set_direction(
    point: Floats, statistics: Floats, history: Floats, steps_recorded: int, direction: Floats
) -> float:
    """Set the direction by L-BFGS's two loops, and return its slope. With no history it is EM's step."""
    size, kept = len(direction), min(steps_recorded, len(history))
    weights, curvatures, least = np.zeros(kept), np.zeros(kept), 0.0
    for i in range(size):
        direction[i] = point[_SCORE, i]
        least = max(least, _LEAST_EXPOSURE_SHARE * statistics[0, 1 + size + i])
    for age in range(kept):
        pair = history[(steps_recorded - 1 - age) % len(history)]
        for i in range(size):
            weights[age] += pair[0, i] * direction[i]
            curvatures[age] += pair[0, i] * pair[1, i]
        for i in range(size):
            direction[i] -= weights[age] / curvatures[age] * pair[1, i]
    for i in range(size):
        jumps, exposure = statistics[0, 1 + i], statistics[0, 1 + size + i]
        # Dividing the score by this gives sqrt(jumps / exposure) - sqrt(rate), which is EM's step.
        scale = 2 * (exposure + math.sqrt(exposure * jumps / point[_RATES, i]))
        direction[i] /= max(scale, least)
    for age in range(kept - 1, -1, -1):
        pair = history[(steps_recorded - 1 - age) % len(history)]
        for i in range(size):
            weights[age] -= pair[1, i] * direction[i]
        for i in range(size):
            direction[i] += weights[age] / curvatures[age] * pair[0, i]
    slope = 0.0
    for i in range(size):
        slope += point[_SCORE, i] * direction[i]
    return slope
