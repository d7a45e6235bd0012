"""The likelihood of counts in intervals (Breuer and Kume), from the time-stationary distribution."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.cases import cases_pass
from streamfit.likelihood.counts.table import (
    BAND_ROWS,
    count_derivatives,
    count_probabilities,
)
from streamfit.model.chain import chain_of
from streamfit.model.family import Family
from streamfit.model.markov import eliminate, solve_potential
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_COUNT

# The most numbers that one pass stores (256 MiB), which bounds the silent steps in an interval.
_MAX_STORED = 1 << 25
# Estimates may have this many silent jumps in a typical interval. Counts cannot show faster switching, and
# the table grows with it.
_CEILING_SILENT_JUMPS = 100
# The uniformization rate over the fastest state's. Above 1, a silent step has a positive diagonal.
_UNIFORMIZATION_MARGIN = 1.001
# An interval's silent steps are about Poisson. The table covers their mean, this many standard deviations,
# and this many more for small means, which leaves out a tail below the rounding error.
_TAIL_DEVIATIONS, _TAIL_COLUMNS = 9, 20
# Terms of exp's series beyond the matrix's size: full precision for entries of up to 1/2.
_EXP_SERIES_EXTRA_TERMS = 14


class CountLikelihood(Likelihood):
    """Intervals with the same length and count are one case, and share one transition matrix.

    The cases with a count come first, then those whose count is missing, and last the one for breaks.
    """

    def __init__(self, family: Family, events: Events) -> None:
        super().__init__(family, events)
        if family.labels or len(family.allowed) != 2:
            raise InputError("counts need a model of single arrivals: the kind mmpp or map")
        assert events.marks is not None
        observed = events.observed
        pairs = np.stack([events.marks[1:][observed], events.gaps[observed]], axis=1)
        distinct, cases = np.unique(pairs, axis=0, return_inverse=True)
        self._cases = np.full(len(observed), len(distinct))
        self._cases[observed] = cases.ravel()
        seen = distinct[:, 0] != UNSEEN
        self._counts, self._lengths = distinct[seen, 0].astype(np.int64), distinct[seen, 1]
        self._missing = distinct[~seen, 1]
        self._order, self._largest = len(family.classes), int(self._counts.max(initial=0))
        if self._largest > MAX_COUNT:
            raise InputError(
                f"an interval has {self._largest:,} events; the limit is {MAX_COUNT:,}; use shorter ones"
            )
        self._most_columns = _MAX_STORED // (
            (self._largest // BAND_ROWS + BAND_ROWS + 4) * (self._order**2 + 1)
        )
        self._log_factorials = np.empty(0)
        # Elimination needs a recurrent state first.
        self._rooted = np.roll(np.arange(self._order), -int(chain_of(family.pattern).recurrent.argmax()))

    @property
    def ceiling(self) -> float:
        """Enough to pass through every phase at each event of the busiest interval, and to switch too."""
        timed = self._lengths > 0
        if not timed.any():
            return super().ceiling
        fastest = (self._counts[timed] / self._lengths[timed]).max()
        return float((self._order + 1) * fastest + _CEILING_SILENT_JUMPS / np.median(self._lengths[timed]))

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        return self._run(rates, start, True)[0]

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return Trace(self._run(rates, start, False)[1][:-1], np.full(len(self._cases), np.nan))

    def _run(self, rates: Floats, start: Floats | None, with_statistics: bool) -> tuple[Statistics, Floats]:
        family, order, rooted = self.family, self._order, self._rooted
        filters = np.zeros((len(self._cases) + 1, len(layout_of(family).width)))
        filters[:, :order] = np.nan
        jumps = exposure = np.zeros(family.size)
        if not np.isfinite(rates).all():
            return Statistics(-math.inf, jumps, exposure, filters[-1]), filters
        stack = family.spread(rates)
        outflow = stack.sum(axis=(0, 2))
        generator = stack.sum(axis=0) - np.diag(outflow)
        eliminated, stationary = generator[np.ix_(rooted, rooted)].copy(), np.empty(order)
        stationary[rooted] = eliminate(eliminated)
        uniform_rate = _UNIFORMIZATION_MARGIN * float(outflow.max())
        stack[0] += np.diag(uniform_rate - outflow)
        steps, width = stack / uniform_rate, (0,) * order

        seen = len(self._counts)
        matrices = np.zeros((seen + len(self._missing) + 1, order, order))
        scales = np.zeros(len(matrices))
        silent = self._lengths * stack[0].sum(axis=1).max()
        needed = silent + _TAIL_DEVIATIONS * np.sqrt(silent) + _TAIL_COLUMNS + order
        # The other cases keep a matrix of zeros: events in no time, and intervals beyond the table.
        usable = np.flatnonzero((needed <= self._most_columns) & ((self._lengths > 0) | (self._counts == 0)))
        counts, means = self._counts[usable], uniform_rate * self._lengths[usable]
        columns = int(needed[usable].max(initial=0))
        while len(usable):
            factorials = self._factorials(self._largest + columns)
            matrices[usable], scales[usable], checkpoints, exponents, enough = count_probabilities(
                width, steps, counts, means, columns, factorials
            )
            # A count far above the model's may need a silent step through every phase for each event.
            if enough or columns >= min(self._most_columns, 2 * needed.max() + order * self._largest):
                break
            columns = min(2 * columns, self._most_columns)
        if len(self._missing):
            matrices[seen:-1] = _exponentials(generator * self._missing[:, None, None])
        matrices[-1] = stationary

        filters[0, :order] = stationary if start is None else start[:order]
        by_matrices, by_start = np.zeros(matrices.shape), np.zeros(order)
        loglik = cases_pass(matrices, scales, self._cases, filters, by_matrices, by_start)
        if with_statistics and math.isfinite(loglik):
            by_stack = np.zeros(stack.shape)
            if len(usable):
                by_stack += count_derivatives(
                    width, steps, counts, means, factorials, checkpoints, exponents, by_matrices[usable]
                )
                by_stack /= uniform_rate
            if len(self._missing):
                by_stack += _generator_derivative(generator, self._missing, by_matrices[seen:-1])
            reward = by_matrices[-1].sum(axis=0) + (by_start if start is None else 0.0)
            solved, potential = (reward - stationary @ reward)[rooted], np.empty(order)
            solve_potential(eliminated, solved)
            potential[rooted] = solved
            # As in `blocks.collect`, the equilibrium's term goes to jumps if positive, else to exposure.
            row, column = family.row, family.column
            by_equilibrium = stationary[row] * (potential[column] - potential[row])
            jumps = rates * np.bincount(
                family.rate, by_stack[family.matrix, row, column] + by_equilibrium.clip(0)
            )
            exposure = np.bincount(family.rate, by_stack[0, row, row] + (-by_equilibrium).clip(0)).astype(
                np.float64
            )
        return Statistics(loglik, jumps, exposure, filters[-1].copy()), filters

    def _factorials(self, size: int) -> Floats:
        table = self._log_factorials
        if len(table) < size:
            table = self._log_factorials = np.array([math.lgamma(k + 1) for k in range(2 * size)])
        return table


def _exponentials(matrices: Floats) -> Floats:
    """exp of each matrix with no negative entry off its diagonal, by a series without subtraction."""
    identity = np.eye(matrices.shape[1])
    shift = float(-matrices.min())
    halvings = max(math.frexp(2 * shift)[1], 0)
    scaled, result = (matrices + shift * identity) / 2.0**halvings, identity
    for term in range(_EXP_SERIES_EXTRA_TERMS + len(identity), 0, -1):
        result = identity + scaled @ result / term
    result = result * math.exp(-shift / 2.0**halvings)
    for _ in range(halvings):
        result = result @ result
    return result


def _generator_derivative(generator: Floats, lengths: Floats, by_exponentials: Floats) -> Floats:
    """The derivative in Q from that in each exp(Q t), by Van Loan's block matrix."""
    order = len(generator)
    blocks = np.zeros((len(lengths), 2 * order, 2 * order))
    blocks[:, :order, :order] = blocks[:, order:, order:] = generator.T
    blocks[:, :order, order:] = by_exponentials
    return np.asarray(_exponentials(blocks * lengths[:, None, None])[:, :order, order:].sum(axis=0))
