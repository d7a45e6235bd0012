"""Apparent dwells of a chain that is seen only at regular times, for any number of labels.

A sojourn is resolved at its k-th sample. An apparent dwell then goes on in a larger chain, whose states are
the label's own and, for each other state, the samples that its sojourn has lasted so far. It ends when
another label's sojourn is resolved.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Codes, Flags, Floats, Integers

# A lattice has at most this many samples to a dead time. More would enlarge the chain for little gain.
MOST_SAMPLES = 8


class Lattice(NamedTuple):
    spacing: float  # seconds
    resolving: int  # k

    @classmethod
    def for_dead_time(cls, dead_time: float, resolution: float = 0.0) -> "Lattice":
        """The record's own if it is coarse enough. A dead time of k samples stands for k - 1/2."""
        resolving = min(round(dead_time / resolution + 0.5), MOST_SAMPLES) if resolution else MOST_SAMPLES
        return cls(dead_time / (resolving - 0.5), resolving)


class DwellChain:
    """Which steps of the sampled chain go on with one label's apparent dwell, and which end it."""

    def __init__(self, classes: Codes, own: int, resolving: int) -> None:
        self.rows, others = np.flatnonzero(classes == own), np.flatnonzero(classes != own)
        self.states = np.concatenate([self.rows, np.tile(others, resolving - 1)])
        lasted = np.append(np.zeros(len(self.rows)), np.repeat(np.arange(1, resolving), len(others)))
        # (state of this chain, state entered): the samples that the sojourn then has.
        is_same = classes[self.states, None] == classes
        after = np.where(classes == own, 0, np.where(is_same, lasted[:, None] + 1, 1))
        self._goes_on: Flags = after[:, self.states] == lasted
        self._ends: Flags = after == resolving

    def split(self, step: Floats) -> tuple[Floats, Floats]:
        """From the sampled chain's transition matrix: this chain's, and its exits to each state."""
        return step[np.ix_(self.states, self.states)] * self._goes_on, step[self.states] * self._ends

    def gather(self, by_within: Floats, by_exits: Floats, by_step: Floats) -> None:
        """Add to `by_step` the derivative that follows from those in the results of `split`."""
        np.add.at(by_step, np.ix_(self.states, self.states), by_within * self._goes_on)
        np.add.at(by_step, self.states, by_exits * self._ends)


def sampled_step(generator: Floats, lattice: Lattice) -> Floats:
    from scipy.linalg import expm  # which most commands never need, and is slow to import

    return np.asarray(np.maximum(expm(generator * lattice.spacing), 0.0))


def dwell_starts(step: Floats, chains: list[DwellChain]) -> Floats:
    """For each state, its chance within its label as an apparent dwell is resolved, in the long run."""
    following = np.zeros(step.shape)
    for chain in chains:
        within, exits = chain.split(step)
        following[chain.rows] = np.linalg.solve(np.eye(len(within)) - within, exits)[: len(chain.rows)]
    weights = np.linalg.solve((np.eye(len(step)) - following + 1).T, np.ones(len(step)))
    return within_labels(weights.astype(np.float64), chains)


def within_labels(weights: Floats, chains: list[DwellChain]) -> Floats:
    shares = np.maximum(weights, 1e-300)
    for chain in chains:
        shares[chain.rows] /= shares[chain.rows].sum()
    return np.asarray(shares)


class Powers:
    """The first rows of a matrix's powers, by repeated squaring, each over the same power of `decay`."""

    def __init__(self, matrix: Floats, rows: int, exponents: Integers) -> None:
        self.decay = max(float(abs(np.linalg.eigvals(matrix)).max()), 1e-300)
        self.values = np.tile(np.eye(len(matrix))[:rows], (len(exponents), 1, 1))
        self._products: list[tuple[Floats, Flags, Floats]] = []
        square = matrix / self.decay
        for bit in range(int(exponents.max(initial=0)).bit_length()):
            chosen = (exponents >> bit & 1).astype(np.bool_)
            before = self.values[chosen].reshape(-1, len(matrix))
            self.values[chosen] = (before @ square).reshape(-1, rows, len(matrix))
            self._products.append((square, chosen, before))
            square = square @ square

    def derivative(self, by_values: Floats) -> Floats:
        """In the matrix, from that in `values`, which is overwritten."""
        _, rows, size = by_values.shape
        by_square = np.zeros((size, size))
        for square, chosen, before in reversed(self._products):
            after = by_values[chosen].reshape(-1, size)
            by_square = by_square @ square.T + square.T @ by_square + before.T @ after
            by_values[chosen] = (after @ square.T).reshape(-1, rows, size)
        return by_square / self.decay


class LatticeDwell:
    """The distribution of one label's apparent dwells, as `ApparentDwell` has it for two labels."""

    def __init__(self, within: Floats, start: Floats, lattice: Lattice) -> None:
        self._within, self._lattice = within, lattice
        self._start = np.append(start, np.zeros(len(within) - len(start)))
        stays = np.linalg.solve(np.eye(len(within)) - within, np.ones(len(within)))
        self.mean = lattice.spacing * float(self._start @ stays)

    def beyond(self, time: float) -> float:
        """The probability of an apparent dwell longer than `time`."""
        share, steps = math.modf(max(time / self._lattice.spacing - 0.5, 0.0))
        left = self._start @ np.linalg.matrix_power(self._within, int(steps))
        return float((1 - share) * left.sum() + share * (left @ self._within).sum())

    def components(self) -> None:
        return None


def lattice_dwells(model: Model, lattice: Lattice) -> list[LatticeDwell]:
    chains = [DwellChain(chain_of(model).classes, own, lattice.resolving) for own in range(len(model.labels))]
    step = sampled_step(model.generator, lattice)
    starts = dwell_starts(step, chains)
    return [LatticeDwell(chain.split(step)[0], starts[chain.rows], lattice) for chain in chains]
