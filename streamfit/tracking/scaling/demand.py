"""The rate to expect once a server that is asked for now is ready, and how far off that usually is.

It starts from the hidden chain's level. Real bursts fall back, so a running regression learns how far to lean
towards slower averages, and towards what the calendar says of the change to come.
"""

import math
from typing import Any

import numpy as np

from streamfit.support.compiling import inlined, part

# The averages' memories, and that of the regression and of its errors, in steps.
_AVERAGED, _MEMORY = np.array([3.0, 12.0, 60.0, 400.0]), 3000.0
_AVERAGES, _INPUTS = 4, 5
# Weights of zero count as this many well-measured steps.
_PRIOR_STEPS = 5.0
# The relative variance of errors until one is known, and the least.
FIRST_VARIANCE, _LEAST_VARIANCE = 0.004, 1e-5
# No regression may move the forecast from the level by more than this factor, and no count beyond this many
# deviations counts as more. So one surge or outage does not linger.
_FURTHEST, _LARGEST_ERROR = 2.0, 6.0
# An average counts as at most this many usual distances from the level, and this share of the level more.
_USUAL_SWINGS, _LEAST_SWING = 2.0, 0.03
# A forecast that awaits its outcome has its due time, level and result, and then its inputs.
_SLOTS, (_DUE, _LEVEL, _FORECAST, _FIRST_INPUT) = 10, range(4)
_WIDTH = _FIRST_INPUT + _INPUTS

FIELDS = [
    ("averages", "f8", _AVERAGES),
    ("swings", "f8", _AVERAGES),  # their mean squared distance from the level, relative to it
    ("steps", "f8"),
    ("forecasts", "f8", _SLOTS * _WIDTH),  # a ring
    ("forecasts_made", "i8"),
    ("products", "f8", _INPUTS**2),
    ("targets", "f8", _INPUTS),
    ("weights", "f8", _INPUTS),
    # Errors are averaged over about a request's stay, since a queue absorbs shorter ones.
    ("error", "f8"),
    ("error_by_chance", "f8"),  # its variance, were requests Poisson
    ("variance", "f8"),  # beyond chance, and relative to the squared rate
    ("variance_weight", "f8"),
]


@part
def learn_demand(state: Any, rate: float, seconds: float, stay: float, dispersion: float) -> None:
    """Take the rate of the step that has just ended, and judge the latest forecast that was meant for it."""
    state.steps += 1
    for average in range(_AVERAGES):
        state.averages[average] += (rate - state.averages[average]) / min(state.steps, _AVERAGED[average])
    for age in range(min(state.forecasts_made, _SLOTS)):
        made = state.forecasts[(state.forecasts_made - 1 - age) % _SLOTS * _WIDTH :]
        if made[_DUE] <= state.clock + seconds / 2:
            expected = made[_FORECAST] + 1e-3 / seconds
            by_chance = dispersion * expected / seconds
            noise = by_chance + state.variance * expected**2
            largest = _LARGEST_ERROR * math.sqrt(noise)
            error = min(max(rate - expected, -largest), largest)
            _regress(state, made[_FIRST_INPUT:], min(rate, expected + largest) - made[_LEVEL], 1 / noise)
            pace = seconds / (seconds + stay)
            state.error += pace * (error / expected - state.error)
            state.error_by_chance = (
                state.error_by_chance * (1 - pace) ** 2 + pace**2 * by_chance / expected**2
            )
            weight = 1 / (state.error_by_chance + max(state.variance, 0.01)) ** 2
            state.variance_weight = state.variance_weight * (1 - 1 / _MEMORY) + weight
            found = state.error**2 - state.error_by_chance
            state.variance += (found - state.variance) * weight / (state.variance_weight + weight)
            state.variance = max(state.variance, _LEAST_VARIANCE)
            return


@inlined
def _regress(state: Any, inputs: Any, outcome: float, weight: float) -> None:
    """Add an outcome to the normal equations, and take one Gauss-Seidel sweep towards their solution."""
    products, weights, kept = state.products, state.weights, 1 - 1 / _MEMORY
    for row in range(_INPUTS):
        state.targets[row] = state.targets[row] * kept + weight * inputs[row] * outcome
        residual = state.targets[row] - _PRIOR_STEPS * weights[row]
        for column in range(_INPUTS):
            cell = row * _INPUTS + column
            products[cell] = products[cell] * kept + weight * inputs[row] * inputs[column]
            residual -= products[cell] * weights[column]
        weights[row] = min(
            max(weights[row] + residual / (products[row * (_INPUTS + 1)] + _PRIOR_STEPS), -1.0), 1.5
        )


@part
def forecast_demand(state: Any, lead: float, usual_change: float) -> float:
    """The rate `lead` seconds from now, by when the usual rate will have changed by this share."""
    # The slot after the latest is the oldest, and is written over whether or not this forecast is kept.
    made, level = state.forecasts[state.forecasts_made % _SLOTS * _WIDTH :], state.felt_rate
    expected = level
    for row in range(_INPUTS):
        made[_FIRST_INPUT + row] = level * usual_change
        if row < _AVERAGES:
            # What was learned from ordinary swings says nothing of a far larger one, which may well last.
            limit = _USUAL_SWINGS * math.sqrt(state.swings[row]) + _LEAST_SWING
            apart = min(max(state.averages[row] / level - 1, -limit), limit) if state.steps else 0.0
            state.swings[row] += (apart**2 - state.swings[row]) / min(state.steps + 1, _MEMORY)
            made[_FIRST_INPUT + row] = apart * level
        expected += state.weights[row] * made[_FIRST_INPUT + row]
    expected = min(max(expected, level / _FURTHEST), level * _FURTHEST)
    made[_DUE], made[_LEVEL], made[_FORECAST] = state.clock + lead, level, expected
    latest_due = state.forecasts[(state.forecasts_made - 1) % _SLOTS * _WIDTH + _DUE]
    state.forecasts_made += made[_DUE] - latest_due >= lead / (_SLOTS - 3)
    return float(expected)
