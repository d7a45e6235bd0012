"""Equilibrium of a Markov chain, by elimination without subtraction (Grassmann, Taksar and Heyman)."""

import numpy as np

from streamfit.support.arrays import Flags, Floats
from streamfit.support.compiling import kernel

# An eigenvalue counts as real if its imaginary part is below this share of its decay rate: it is rounding.
NEGLIGIBLE_IMAGINARY = 1e-9


def reachability(edges: Flags) -> Flags:
    """[i, j] is true where a path of zero or more edges leads from i to j."""
    reach = edges | np.eye(len(edges), dtype=np.bool_)
    for _ in range(len(edges).bit_length()):
        weights = reach.astype(np.float32)
        reach = weights @ weights > 0
    return reach


def recurrent_states(edges: Flags) -> Flags:
    """The states that every state leads to. There are none if the chain has two closed parts."""
    return np.asarray(reachability(edges).all(axis=0))


@kernel
def eliminate(rates: Floats) -> Floats:
    """Fold each state into those before it, in place, and return the stationary distribution.

    Every state must lead to state 0. Afterwards the diagonal holds the pivots.
    """
    size = len(rates)
    for k in range(size - 1, 0, -1):
        outflow = 0.0
        for j in range(k):
            outflow += rates[k, j]
        rates[k, k] = outflow
        for i in range(k):
            rates[i, k] /= outflow
            for j in range(k):
                rates[i, j] += rates[i, k] * rates[k, j]
    weights = np.zeros(size)
    weights[0] = total = 1.0
    for k in range(1, size):
        for i in range(k):
            weights[k] += weights[i] * rates[i, k]
        total += weights[k]
    for k in range(size):
        weights[k] /= total
    return weights


@kernel
def solve_potential(eliminated: Floats, reward: Floats) -> None:
    """Solve Poisson's equation -Q h = reward with h[0] = 0, and overwrite `reward` with h.

    `eliminated` is Q after `eliminate`, and the reward must have a stationary mean of zero. The derivative
    of the mean reward with respect to the rate from i to j is then pi[i] (h[j] - h[i]).
    """
    size = len(reward)
    for k in range(size - 1, 0, -1):
        for i in range(k):
            reward[i] += eliminated[i, k] * reward[k]
    reward[0] = 0.0
    for k in range(1, size):
        for j in range(k):
            reward[k] += eliminated[k, j] * reward[j]
        reward[k] /= eliminated[k, k]
