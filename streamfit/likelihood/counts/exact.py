"""The exact probabilities of counts, from a table that grows with the square of the largest."""

import math

import numpy as np

from streamfit.likelihood.counts.cases import Cases, Derivative
from streamfit.likelihood.counts.table import BAND_ROWS, count_derivatives, count_probabilities
from streamfit.support.arrays import Floats, Integers

# The most numbers that one pass stores (256 MiB), which bounds the silent steps in an interval.
_MAX_STORED = 1 << 25
# The uniformization rate over the fastest state's. Above 1, a silent step has a positive diagonal.
_UNIFORMIZATION_MARGIN = 1.001
# An interval's silent steps are about Poisson. The table covers their mean, this many standard deviations,
# and this many more for small means, which leaves out a tail below the rounding error.
_TAIL_DEVIATIONS, _TAIL_COLUMNS = 9, 20


class ExactCounts:
    def __init__(self, counts: Integers, lengths: Floats, order: int) -> None:
        """The counts must be in ascending order."""
        self._counts, self._lengths, self._largest = counts, lengths, int(counts.max(initial=0))
        self._most_columns = _MAX_STORED // ((self._largest // BAND_ROWS + BAND_ROWS + 4) * (order**2 + 1))
        self._log_factorials = np.empty(0)

    def cases(self, silent: Floats, arrivals: Floats, mean_rate: float) -> Cases:
        order, outflow = len(silent), -silent.diagonal()
        uniform_rate, width = _UNIFORMIZATION_MARGIN * float(outflow.max()), (0,) * order
        steps = np.stack([silent + uniform_rate * np.eye(order), arrivals]) / uniform_rate
        matrices, scales = np.zeros((len(self._counts), order, order)), np.zeros(len(self._counts))
        idle = self._lengths * uniform_rate * steps[0].sum(axis=1).max()
        needed = idle + _TAIL_DEVIATIONS * np.sqrt(idle) + _TAIL_COLUMNS + order
        # The other cases keep a matrix of zeros: events in no time, and intervals beyond the table.
        usable = np.flatnonzero((needed <= self._most_columns) & ((self._lengths > 0) | (self._counts == 0)))
        if not len(usable):
            return Cases(matrices, scales, lambda _: Derivative(np.zeros(steps.shape)))
        counts, means = self._counts[usable], uniform_rate * self._lengths[usable]
        columns = int(needed[usable].max())
        while True:
            factorials = self._factorials(self._largest + columns)
            matrices[usable], scales[usable], checkpoints, exponents, enough = count_probabilities(
                width, steps, counts, means, columns, factorials
            )
            # A count far above the model's may need a silent step through every phase for each event.
            if enough or columns >= min(self._most_columns, 2 * needed.max() + order * self._largest):
                break
            columns = min(2 * columns, self._most_columns)

        def derivative(by_matrices: Floats) -> Derivative:
            table = factorials, checkpoints, exponents
            return Derivative(
                count_derivatives(width, steps, counts, means, *table, by_matrices[usable]) / uniform_rate
            )

        return Cases(matrices, scales, derivative)

    def _factorials(self, size: int) -> Floats:
        table = self._log_factorials
        if len(table) < size:
            table = self._log_factorials = np.array([math.lgamma(k + 1) for k in range(2 * size)])
        return table
