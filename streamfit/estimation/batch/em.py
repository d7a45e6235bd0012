"""Accelerated, monotone EM (Rydén; Roberts, Ephraim and Dieguez; Breuer; Mark and Ephraim, eq. 42).

EM's step is the score scaled by the complete-data information. A limited-memory quasi-Newton update
(L-BFGS) corrects that scaling for the information that is missing, and a line search keeps a step only if
the likelihood rises. The work is done on the square roots of the rates, where a rate that belongs at zero
is an ordinary smooth optimum and one that does not is pushed away from it.
"""

import math
from typing import Any, Literal

import numpy as np

from streamfit.estimation.batch.floors import EM_FLOOR_JUMPS
from streamfit.likelihood.base import Likelihood, Record, Statistics
from streamfit.support.addresses import call_at
from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, kernel, part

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
# A run has three points: where the last iteration ended, the line search's best since, and its trial. It has
# the statistics of the last two.
_BEST, _TRIAL, _LAST = range(3)
_GOING, _CONVERGED, _IMPOSSIBLE = range(3)
_STOP_REASONS: tuple[StopReason, ...] = ("iteration_limit", "converged", "impossible")
_STATE = np.dtype(
    [
        ("tolerance", "f8"),
        ("floor", "f8"),
        ("ceiling", "f8"),
        ("stop", "i8"),
        ("passes", "i8"),
        ("iterations", "i8"),
        ("steps_recorded", "i8"),
        ("gains", "f8", _CONVERGENCE_STEPS),  # the latest last
        # The line search: its trials so far, which is 0 between iterations, and the log-likelihood and slope
        # at its start.
        ("trials", "i8"),
        ("loglik", "f8"),
        ("slope", "f8"),
        ("length", "f8"),
    ]
)


class EmRun:
    """One run of EM from one start. It can be resumed, so that several can be compared part of the way."""

    def __init__(self, likelihood: Likelihood, rates: Floats, tolerance: float) -> None:
        self.likelihood, size = likelihood, len(rates)
        floor, ceiling = EM_FLOOR_JUMPS / likelihood.elapsed, max(likelihood.ceiling, *rates.tolist())
        self._states = np.array([(tolerance, floor, ceiling, _GOING, 0, 0, 0, math.inf, 0, 0, 0, 0)], _STATE)
        self._points, self._history = np.zeros((3, 3, size)), np.empty((_HISTORY_STEPS, 2, size))
        self._direction, self._stop = np.empty(size), _GOING
        self._points[_TRIAL, _RATES] = np.square(np.sqrt(rates)).clip(floor, ceiling)
        self._statistics = likelihood.evaluate_each(self._points[_TRIAL, _RATES:_SCORE]).repeat(2, axis=0)
        self.iterations, self.passes, self.loglik = 0, 1, self._statistics.item(0)
        if not math.isfinite(self.loglik):
            self._stop = _IMPOSSIBLE
        self._points[_BEST] = self._points[_TRIAL]

    @property
    def rates(self) -> Floats:
        return np.array(self._points[_BEST, _RATES])

    @property
    def statistics(self) -> Statistics:
        return Statistics.from_row(self._statistics[_BEST].copy(), len(self._direction))

    @property
    def stop_reason(self) -> StopReason:
        return _STOP_REASONS[self._stop]

    def run(self, passes: int) -> "EmRun":
        """Go on for about this many more passes over the record, or until converged."""
        if self._stop != _GOING:
            return self
        likelihood, arrays = self.likelihood, (self._points, self._statistics, self._history, self._direction)
        compiled = *likelihood.compiled_passes(), likelihood.steps, likelihood.elapsed
        limit, needs_pass = self.passes + passes, True
        while needs_pass:
            needs_pass, self._stop, self.passes, iterations = _run(self._states, *arrays, limit, *compiled)
            self.iterations += iterations
            if needs_pass:
                self._statistics[_TRIAL] = likelihood.evaluate_each(
                    self._points[_TRIAL, _RATES:_SCORE].copy()
                )
        self.loglik = self._statistics.item(0)
        return self


@kernel
def _run(
    states: Any,
    points: Floats,
    statistics: Floats,
    history: Floats,
    direction: Floats,
    limit: int,
    address: int,
    record: Record,
    steps: int,
    elapsed: float,
) -> tuple[bool, int, int, int]:
    """Iterate until there have been `limit` passes. Returns whether it stopped for want of the trial's
    statistics, which the next call must bring; the stop; the passes so far; and this call's iterations."""
    state, trial, no_starts = states[0], points[_TRIAL], statistics[:0]
    state.iterations = 0
    if not state.passes:
        for i in range(len(direction)):
            trial[_SQUARE_ROOTS, i] = math.sqrt(trial[_RATES, i])
        _add_score(trial, statistics[_BEST], direction, state.ceiling)
        _copy(trial, points[_LAST])
        state.passes = 1
    while state.trials or (state.stop == _GOING and state.passes < limit):
        if state.trials and _judge_trial(state, points, statistics, direction):
            _end_iteration(state, points, statistics, history)
            continue
        if not state.trials:
            state.slope = _set_direction(
                points[_LAST], statistics[_BEST], history, state.steps_recorded, direction
            )
            state.loglik, state.length = statistics[_BEST, 0], 1.0
            if not state.slope > 0:
                _end_iteration(state, points, statistics, history)
                continue
        _move(points[_LAST], trial, direction, state.length, state.floor, state.ceiling)
        state.trials, state.passes = state.trials + 1, state.passes + 1
        arguments = (
            record,
            0,
            len(record[3]),
            steps,
            elapsed,
            trial[_RATES:_SCORE],
            no_starts,
            statistics[_TRIAL:],
        )
        if not (address and call_at(address, True, arguments)):
            return True, state.stop, state.passes, state.iterations
    return False, state.stop, state.passes, state.iterations


@part
def _judge_trial(state: Any, points: Floats, statistics: Floats, direction: Floats) -> bool:
    """Keep the trial if it is the best yet, and set the next length. True if the line search is over."""
    slope = _add_score(points[_TRIAL], statistics[_TRIAL], direction, state.ceiling)
    if statistics[_TRIAL, 0] > statistics[_BEST, 0] and math.isfinite(slope):
        _copy(points[_TRIAL], points[_BEST])
        _copy(statistics[_TRIAL:], statistics)
        if state.length < 1 or slope < _WOLFE_CURVATURE * state.slope:
            return True
        state.length *= _LINE_SEARCH_FACTOR
    elif statistics[_BEST, 0] > state.loglik:
        return True
    else:
        state.length /= _LINE_SEARCH_FACTOR
    return bool(state.trials == _LINE_SEARCH_TRIALS)


@part
def _end_iteration(state: Any, points: Floats, statistics: Floats, history: Floats) -> None:
    gain, state.trials = statistics[_BEST, 0] - state.loglik, 0
    if not gain > 0:
        # The history may have misled the step, so EM's own is tried before the run ends.
        state.stop, state.steps_recorded = _GOING if state.steps_recorded else _CONVERGED, 0
        return
    state.steps_recorded += _add_to_history(points[_LAST], points[_BEST], history, state.steps_recorded)
    _copy(points[_BEST], points[_LAST])
    state.iterations, gains, recent = state.iterations + 1, state.gains, 0.0
    for age in range(_CONVERGENCE_STEPS):
        gains[age] = gains[age + 1] if age + 1 < _CONVERGENCE_STEPS else gain
        recent += gains[age]
    state.stop = _CONVERGED if recent < state.tolerance else _GOING


@part
def _copy(rows: Floats, to: Floats) -> None:
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            to[i, j] = rows[i, j]


@part
def _move(
    start: Floats, point: Floats, direction: Floats, length: float, floor: float, ceiling: float
) -> None:
    """Move the square roots along the direction, keeping each rate between `floor` and `ceiling`."""
    for i in range(len(direction)):
        root = start[_SQUARE_ROOTS, i] + length * direction[i]
        point[_RATES, i] = min(max(root * root, floor), ceiling)
        point[_SQUARE_ROOTS, i] = math.copysign(math.sqrt(point[_RATES, i]), root)


@part
def _add_score(point: Floats, statistics: Floats, direction: Floats, ceiling: float) -> float:
    """Fill in the point's score from its statistics, and return the slope along the direction."""
    size, slope = len(direction), 0.0
    for i in range(size):
        score = statistics[1 + i] / point[_RATES, i] - statistics[1 + size + i]
        # A rate at the ceiling cannot rise, so its score counts as zero.
        point[_SCORE, i] = (
            0.0 if score > 0 and point[_RATES, i] >= ceiling else 2 * point[_SQUARE_ROOTS, i] * score
        )
        slope += point[_SCORE, i] * direction[i]
    return slope


@part
def _add_to_history(old: Floats, new: Floats, history: Floats, steps_recorded: int) -> bool:
    """Keep a step and its change of score, if the likelihood curved downward along it."""
    slot, curvature = steps_recorded % len(history), 0.0
    for i in range(old.shape[1]):
        curvature += (new[_SQUARE_ROOTS, i] - old[_SQUARE_ROOTS, i]) * (old[_SCORE, i] - new[_SCORE, i])
    for i in range(old.shape[1] if curvature > 0 else 0):
        history[slot, 0, i] = new[_SQUARE_ROOTS, i] - old[_SQUARE_ROOTS, i]
        history[slot, 1, i] = old[_SCORE, i] - new[_SCORE, i]
    return curvature > 0


@allocating_part
def _set_direction(
    point: Floats, statistics: Floats, history: Floats, steps_recorded: int, direction: Floats
) -> float:
    """Set the direction by L-BFGS's two loops, and return its slope. With no history it is EM's step."""
    size, kept = len(direction), min(steps_recorded, len(history))
    weights, curvatures, least = np.zeros(kept), np.zeros(kept), 0.0
    for i in range(size):
        direction[i] = point[_SCORE, i]
        least = max(least, _LEAST_EXPOSURE_SHARE * statistics[1 + size + i])
    for age in range(kept):
        pair = history[(steps_recorded - 1 - age) % len(history)]
        for i in range(size):
            weights[age] += pair[0, i] * direction[i]
            curvatures[age] += pair[0, i] * pair[1, i]
        for i in range(size):
            direction[i] -= weights[age] / curvatures[age] * pair[1, i]
    for i in range(size):
        jumps, exposure = statistics[1 + i], statistics[1 + size + i]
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
