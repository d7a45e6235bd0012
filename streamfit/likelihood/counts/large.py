"""Approximate probabilities of large counts, at a cost that does not depend on their size.

An interval in which the phase never changes has a Poisson count, which is taken exactly. Any other is cut
into slices, and its paths are grouped by their first and last phase and by their *level*: the sum over the
slices of the phase's rank in event rate. The count in each group is taken as normal, with the group's exact
probability, mean and variance. These come from exp(t K), where K is the block matrix

    Q  K1  K2        K1 = (D1 - c I) / s
       Q   K1        K2 = D1 / (2 s²)
           Q

whose first block row holds the moments of (count - c t) / s. Centring on the mean rate c keeps the digits of
the variance. Each block has every phase twice: before the first change, and after it.
"""

import math

import numpy as np
from scipy.special import gammaln, xlogy

from streamfit.likelihood.counts.cases import Cases, Derivative
from streamfit.likelihood.counts.exponentials import exponent_derivative, exponentials
from streamfit.likelihood.counts.groups import follow_paths, mix, retrace_paths
from streamfit.support.arrays import Floats, Integers

# The slices are as many as give about this many levels, but at least this many.
_LEVELS, _FEWEST_SLICES = 32, 4
# Intervals within this share of each other's length share their groups, in at most this many sets.
_ALIKE_LENGTHS, _MOST_LENGTHS = 0.01, 16
# A group less likely than this is left out.
_LEAST_WEIGHT = 1e-100
# The variance of rounding to whole events, which keeps a group with almost no events from being a spike.
_ROUNDING = 1 / 12
_BLOCK_PLACES = np.array([np.eye(3, k=above) for above in range(3)])


class LargeCounts:
    def __init__(self, counts: Integers, lengths: Floats, order: int) -> None:
        self._timed = np.flatnonzero(lengths > 0)
        self._instant = np.flatnonzero((lengths == 0) & (counts == 0))
        self._size, self._slices = len(counts), max(_LEVELS // max(order - 1, 1), _FEWEST_SLICES)
        self._counts, self._lengths = counts[self._timed].astype(np.float64), lengths[self._timed]
        self._sets = _alike(self._lengths)
        self._set_lengths = np.bincount(self._sets, self._lengths) / np.bincount(self._sets)
        self._length_ratios = self._set_lengths[self._sets] / self._lengths
        # The Poisson probability of each count at a mean equal to it.
        self._log_peaks = xlogy(self._counts, self._counts) - self._counts - gammaln(self._counts + 1)

    def cases(self, silent: Floats, arrivals: Floats, mean_rate: float) -> Cases:
        order, lengths = len(silent), self._set_lengths
        matrices, scales = np.zeros((self._size, order, order)), np.zeros(self._size)
        matrices[self._instant] = np.eye(order)
        if not len(lengths):
            return Cases(matrices, scales, lambda _: Derivative(np.zeros((2, order, order))))
        unit = max(mean_rate * lengths.max(), 1.0)
        generator, own_rates = silent + arrivals, arrivals.diagonal()
        np.fill_diagonal(generator, 0.0)  # summed afresh, since large event rates would round it away
        np.fill_diagonal(generator, -generator.sum(axis=1))
        blocks = generator, (arrivals - mean_rate * np.eye(order)) / unit, arrivals / (2 * unit**2)
        exponent = np.einsum("kab,kij->aibj", _BLOCK_PLACES, np.array([*map(_doubled, blocks)]))
        exponent, ranks = exponent.reshape(6 * order, -1), arrivals.sum(axis=1).argsort().argsort()
        one_slice = exponentials(exponent * lengths[:, None, None] / self._slices)
        paths = follow_paths(one_slice, ranks, self._slices)
        # One level has too narrow a range of counts for normal curves to add up smoothly, so each takes two.
        changed = paths[-1].reshape(len(lengths), -1, order, 3, 2, order)[..., 1, :]
        weight, first, second = np.moveaxis(changed + np.roll(changed, 1, axis=1), 3, 0) / 2
        is_used, weight = weight > _LEAST_WEIGHT, np.maximum(weight, _LEAST_WEIGHT)
        centre, square = first / weight, 2 * second / weight
        variance = np.maximum(square - centre**2, 0.0) * unit**2 + _ROUNDING
        height = is_used * weight / np.sqrt(2 * math.pi * variance)
        mean = centre * unit + mean_rate * lengths[:, None, None, None]
        groups = np.stack([height, mean, variance], axis=-1).reshape(len(lengths), -1, 3)

        counts, rescaled = self._counts[:, None], self._counts * self._length_ratios
        expected, stayed = self._lengths[:, None] * own_rates, lengths[self._sets, None]
        excess = expected - counts
        log_steady = self._log_peaks[:, None] + xlogy(counts, expected / np.maximum(counts, 1)) - excess
        log_steady += stayed * generator.diagonal() - np.log(self._length_ratios)[:, None]
        mixed, log_mixed = np.zeros((len(counts), order**2)), np.empty(len(counts))
        mix(groups, self._sets, rescaled, mixed, log_mixed, np.empty((0, 0, 0)))
        log_mixed[~mixed.any(axis=1)] = -np.inf  # as with one phase
        peaks = np.maximum(log_mixed + np.log(mixed.max(axis=1) + 1e-300), log_steady.max(axis=1))
        factor = np.exp(log_mixed - peaks)[:, None]
        steady = np.exp(log_steady - peaks[:, None])
        matrices[self._timed] = (mixed * factor).reshape(-1, order, order) + steady[:, :, None] * np.eye(
            order
        )
        scales[self._timed] = peaks + np.log(self._length_ratios)

        def derivative(by_matrices: Floats) -> Derivative:
            by_matrices, by_groups = by_matrices[self._timed], np.zeros((*groups.shape[:2], 4))
            mix(groups, self._sets, rescaled, by_matrices.reshape(mixed.shape) * factor, log_mixed, by_groups)
            by_height, by_mean, by_variance, precision = np.moveaxis(by_groups, -1, 0).reshape(
                4, *weight.shape
            )
            by_square = (by_variance - by_height / (2 * variance)) * unit**2 * (square > centre**2)
            by_centre = by_mean * unit - 2 * centre * by_square
            by_weight = by_height - by_centre * centre - by_square * square
            by_pairs = np.stack([by_weight, by_centre, 2 * by_square], axis=3) / (2 * weight[:, :, :, None])
            by_paths = np.zeros((*changed.shape[:4], 2, order))
            by_paths[..., 1, :] = by_pairs + np.roll(by_pairs, -1, axis=1)
            by_slice = retrace_paths(one_slice, ranks, paths, by_paths.reshape(paths.shape[1:]))
            by_exponent = exponent_derivative(exponent, lengths / self._slices, by_slice)
            by_blocks = np.einsum("kab,aibj->kij", _BLOCK_PLACES, by_exponent.reshape(3, 2 * order, 3, -1))
            by_generator, by_first, by_second = map(_folded, by_blocks)
            by_steady = steady * by_matrices.diagonal(axis1=1, axis2=2)
            by_generator += np.diag((by_steady * stayed).sum(axis=0))
            by_own = -(by_steady * excess).sum(axis=0) / np.maximum(own_rates, 1e-300)
            by_arrivals = by_generator + by_first / unit + by_second / (2 * unit**2) + np.diag(by_own)
            shared = (precision * mean**2).sum(axis=(0, 1))
            events = (by_steady * expected).sum(axis=0) + (shared.sum(axis=0) + shared.sum(axis=1)) / 2
            return Derivative(np.stack([by_generator, by_arrivals]), events)

        return Cases(matrices, scales, derivative)


def _alike(lengths: Floats) -> Integers:
    """The number of each length's set."""
    width = _ALIKE_LENGTHS
    while len(sets := np.unique(np.rint(np.log(lengths) / width))) > _MOST_LENGTHS:
        width *= 1.5
    return np.searchsorted(sets, np.rint(np.log(lengths) / width))


def _doubled(block: Floats) -> Floats:
    """For the phases before the first change, and then those after it."""
    order, steady = len(block), np.diag(block.diagonal())
    doubled = np.zeros((2 * order, 2 * order))
    doubled[:order, :order], doubled[:order, order:], doubled[order:, order:] = steady, block - steady, block
    return doubled


def _folded(by_doubled: Floats) -> Floats:
    order = len(by_doubled) // 2
    before = np.where(np.eye(order), by_doubled[:order, :order], by_doubled[:order, order:])
    return np.asarray(before + by_doubled[order:, order:])
