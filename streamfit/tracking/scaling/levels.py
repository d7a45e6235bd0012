"""The present rate of requests, as the state of a hidden Markov chain over levels of load.

The chain learns how often it takes steps of each size, by online EM. So on steady traffic it averages over a
long time, and on traffic that jumps it follows at once.
"""

import math
from typing import Any

import numpy as np

from streamfit.likelihood.algebra import exponentiate
from streamfit.support.arrays import Floats
from streamfit.support.compiling import inlined, part

# The levels are this far apart in logarithms. Only this many are kept, round the present one.
_SPACING, LEVELS = 0.11, 64
# Steps of each kind go up to this many levels either way. The first kind is to stay, the last to go anywhere.
_REACHES = np.array([0, 1, 4, 14, LEVELS])
_FIRST_SHARES, _KINDS = np.array([0.9, 0.08, 0.015, 0.004, 0.001]), 5
# The shares remember this many steps. The first ones always count for this many, so none is ruled out.
_MEMORY, _PRIOR_STEPS = 2000.0, 5.0
# Counts are negative binomial with this shape, which lets the rate lie between two levels.
_SHAPE = 250.0
_LEAST_RATE = 1e-5
SCRATCH_SIZE = 2 * LEVELS + 1 + _KINDS

FIELDS = [
    ("chances", "f8", LEVELS),
    ("lowest", "f8"),  # the logarithm of the first level's rate
    ("steps_taken", "f8", _KINDS),
    ("level", "f8"),  # the mean rate
]


@part
def filter_level(state: Any, count: float, seconds: float, dispersion: float, scratch: Floats) -> None:
    """Take the count of one step. `dispersion` is its variance over its mean while the level stays."""
    chances, sums, fits = state.chances, scratch[: LEVELS + 1], scratch[LEVELS + 1 : 2 * LEVELS + 1]
    seen = (math.log(max(count, 0.5) / seconds) - state.lowest) / _SPACING
    if not state.level or (count >= 10 * dispersion and not 0 <= seen < LEVELS):
        state.lowest = math.log(max(count, 0.5) / seconds) - _SPACING * LEVELS / 2
        for level in range(LEVELS):
            chances[level] = 1 / LEVELS
    shape = _SHAPE * dispersion
    mean, best, sums[0] = math.exp(state.lowest) * seconds, -math.inf, 0.0
    for level in range(LEVELS):
        sums[level + 1] = sums[level] + chances[level]
        fits[level] = (count * _SPACING * level - (count + shape) * math.log(mean + shape)) / dispersion
        mean, best = mean * math.exp(_SPACING), max(best, fits[level])
    for level in range(LEVELS):
        fits[level] -= best
    exponentiate(fits)
    total, weights = 0.0, scratch[2 * LEVELS + 1 :]
    for level in range(LEVELS):
        chances[level] = 0.0
    for kind in range(_KINDS):
        reach, weights[kind] = _REACHES[kind], 0.0
        share = (state.steps_taken[kind] + _PRIOR_STEPS * _FIRST_SHARES[kind]) / min(2 * reach + 1, LEVELS)
        for level in range(LEVELS):
            chance = (
                share * fits[level] * (sums[min(level + reach + 1, LEVELS)] - sums[max(level - reach, 0)])
            )
            chances[level] += chance
            weights[kind] += chance
        total += weights[kind]
    for kind in range(_KINDS):
        state.steps_taken[kind] += weights[kind] / total - state.steps_taken[kind] / _MEMORY
    rate, state.level = math.exp(state.lowest), 0.0
    for level in range(LEVELS):
        chances[level] /= total
        state.level += chances[level] * rate
        rate *= math.exp(_SPACING)
    _centre(state)


@inlined
def _centre(state: Any) -> None:
    """Move the levels for as long as the rate is far from their middle."""
    chances, log_rate = state.chances, math.log(max(state.level, _LEAST_RATE))
    while log_rate - state.lowest > 0.6 * LEVELS * _SPACING:
        state.lowest, chances[1] = state.lowest + _SPACING, chances[1] + chances[0]
        for level in range(LEVELS):
            chances[level] = chances[level + 1] if level + 1 < LEVELS else 0.0
    while log_rate - state.lowest < 0.4 * LEVELS * _SPACING:
        state.lowest, chances[-2] = state.lowest - _SPACING, chances[-2] + chances[-1]
        for level in range(LEVELS - 1, -1, -1):
            chances[level] = chances[level - 1] if level else 0.0
