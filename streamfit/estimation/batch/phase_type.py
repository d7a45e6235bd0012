"""Phase-type EM on gaps taken as independent (Breuer §3.1), and each gap's posterior phases (§3.2).

Each gap's weight is split between the two nearest points of a geometric grid, in a way that keeps the mean.
A point one octave up (at twice the time) needs only the square of a matrix exponential, so an iteration's
cost does not grow with the record.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from streamfit.support.arrays import Floats

# Neighbouring points of the grid are then 4% apart.
_POINTS_PER_OCTAVE = 16
# EM creeps on a flat likelihood. This bounds the time spent on what is only a rough estimate.
_MOST_PHASE_TYPE_ITERATIONS = 1000
# EM has converged when an iteration adds less than this log-likelihood a gap, far below sampling noise.
_CONVERGED_GAIN_PER_GAP = 1e-7
# Gaps below this share of the mean count as that long: more squarings would lose accuracy.
_SHORTEST_GAP_SHARE = 1e-8
# The floor on divisors, for phases that are never visited and gaps that the model cannot produce.
_LEAST_DIVISOR = 1e-200


class PhaseType(NamedTuple):
    """The distribution of the time until a chain exits."""

    entry: Floats  # (phase,): probabilities
    moves: Floats  # (phase, phase): rates, with a zero diagonal
    exits: Floats  # (phase,): rates

    @property
    def generator(self) -> Floats:
        return np.asarray(self.moves - np.diag(self.moves.sum(axis=1) + self.exits))


class PhaseTypeFit(NamedTuple):
    distribution: PhaseType
    first: Floats  # (gap, phase): the posterior phase as each gap begins
    last: Floats  # (gap, phase): and as it ends
    iterations: int
    converged: bool


def fit_phase_type(gaps: Floats, start: PhaseType) -> PhaseTypeFit:
    """Asmussen's EM from `start`, whose zeros it keeps."""
    shortest = min(max(gaps.min(), _SHORTEST_GAP_SHARE * gaps.mean()), -1 / start.generator.min())
    gaps = np.maximum(gaps, shortest)
    below = (np.log2(gaps / shortest) * _POINTS_PER_OCTAVE).astype(np.intp)
    octaves = (int(below.max()) + 1) // _POINTS_PER_OCTAVE + 1
    grid = shortest * 2 ** (np.arange(octaves * _POINTS_PER_OCTAVE) / _POINTS_PER_OCTAVE)
    upper = np.clip((gaps - grid[below]) / (grid[below + 1] - grid[below]), 0.0, 1.0)
    tallies = np.bincount(below, 1 - upper, len(grid)) + np.bincount(below + 1, upper, len(grid))
    weights = tallies / len(gaps)

    current, previous, iterations = start, -math.inf, 0
    while True:
        log_density, first, last, integrals = _expectations(current, grid)
        loglik = float(weights @ log_density)
        converged = loglik - previous < _CONVERGED_GAIN_PER_GAP
        if converged or iterations == _MOST_PHASE_TYPE_ITERATIONS:
            break
        occupancy = np.tensordot(weights, integrals, 1).T
        time = np.maximum(occupancy.diagonal(), _LEAST_DIVISOR)
        current = PhaseType(weights @ first, current.moves * occupancy / time[:, None], weights @ last / time)
        previous, iterations = loglik, iterations + 1
    upper_weight = upper[:, None]
    first, last = (
        (1 - upper_weight) * table[below] + upper_weight * table[below + 1] for table in (first, last)
    )
    return PhaseTypeFit(current, first, last, iterations, converged)


def _expectations(distribution: PhaseType, grid: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The E-step for a gap at each point of the grid.

    Returns the log density, the posteriors of the first and the last phase, and the convolution integrals
    (Breuer's c, transposed) divided by the density.
    """
    size, generator = len(distribution.entry), distribution.generator
    van_loan = np.block(
        [[generator, np.outer(distribution.exits, distribution.entry)], [np.zeros((size, size)), generator]]
    )
    power = np.maximum(expm(grid[:_POINTS_PER_OCTAVE, None, None] * van_loan), 0.0)
    powers, scales = [power], [np.zeros(_POINTS_PER_OCTAVE)]
    for _ in range(len(grid) // _POINTS_PER_OCTAVE - 1):
        power = power @ power
        largest = np.maximum(power.max(axis=(1, 2)), _LEAST_DIVISOR)
        power /= largest[:, None, None]
        powers.append(power)
        scales.append(2 * scales[-1] + np.log(largest))
    stack = np.concatenate(powers)
    survival = stack[:, :size, :size]
    first, last = (
        distribution.entry * (survival @ distribution.exits),
        (distribution.entry @ survival) * distribution.exits,
    )
    density = np.maximum(first.sum(axis=1, keepdims=True), _LEAST_DIVISOR)
    log_density = np.log(density[:, 0]) + np.concatenate(scales)
    return log_density, first / density, last / density, stack[:, :size, size:] / density[:, None]
