"""The likelihood of counts in intervals (Breuer and Kume), from the time-stationary distribution."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.cases import cases_pass
from streamfit.likelihood.counts.exact import ExactCounts
from streamfit.likelihood.counts.exponentials import exponent_derivative, exponentials
from streamfit.likelihood.counts.large import LargeCounts
from streamfit.model.chain import chain_of
from streamfit.model.family import Family
from streamfit.model.markov import eliminate, solve_potential
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_COUNT

# Estimates may have this many silent jumps in a typical interval. Counts cannot show faster switching, and
# the table grows with it.
_CEILING_SILENT_JUMPS = 100
# The exact method's work grows with the square of the largest count. Past the first of these the
# approximation is quicker, and as good for a fit. A score, which takes one pass, is exact up to the second.
MOST_FITTED_EXACTLY, MOST_SCORED_EXACTLY = 150, 10_000
# However large its count, an interval tells about as much of a rate as this many jumps, unless it pins an
# event rate.
_JUMPS_AN_INTERVAL = 10


class CountLikelihood(Likelihood):
    """Intervals with the same length and count are one case, and share one transition matrix.

    The cases with a count come first, then those whose count is missing, and last the one for breaks.
    """

    def __init__(self, family: Family, events: Events, most_exact: int = MOST_FITTED_EXACTLY) -> None:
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
        self.is_exact = self._largest <= most_exact
        self._method: ExactCounts | LargeCounts
        if self.is_exact:
            self._method = ExactCounts(self._counts, self._lengths, self._order)
        else:
            self._method = LargeCounts(self._counts, self._lengths, self._order)
            # An event rate may be known to one part in a million.
            self.difference_step = 1e-7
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
        return self._evaluate(rates, start, True)[0]

    def loglik(self, rates: Floats) -> float:
        return self._evaluate(rates, None, False)[0].loglik

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return Trace(self._evaluate(rates, start, False)[1][:-1], np.full(len(self._cases), np.nan))

    def _evaluate(
        self, rates: Floats, start: Floats | None, with_statistics: bool
    ) -> tuple[Statistics, Floats]:
        family, order, rooted = self.family, self._order, self._rooted
        filters = np.zeros((len(self._cases) + 1, len(layout_of(family).width)))
        filters[:, :order] = np.nan
        jumps = exposure = np.zeros(family.size)
        if not np.isfinite(rates).all():
            return Statistics(-math.inf, jumps, exposure, filters[-1]), filters
        stack = family.spread(rates)
        outflow = stack.sum(axis=(0, 2))
        generator = stack.sum(axis=0) * (1 - np.eye(order))
        generator -= np.diag(generator.sum(axis=1))
        eliminated, stationary = generator[np.ix_(rooted, rooted)].copy(), np.empty(order)
        stationary[rooted] = eliminate(eliminated)
        found = self._method.cases(
            stack[0] - np.diag(outflow), stack[1], float((stationary @ stack[1]).sum())
        )
        seen = len(self._counts)
        matrices = np.zeros((seen + len(self._missing) + 1, order, order))
        scales = np.zeros(len(matrices))
        matrices[:seen], scales[:seen], matrices[-1] = found.matrices, found.scales, stationary
        if len(self._missing):
            matrices[seen:-1] = exponentials(generator * self._missing[:, None, None])

        filters[0, :order] = stationary if start is None else start[:order]
        by_matrices, by_start = np.zeros(matrices.shape), np.zeros(order)
        loglik = cases_pass(matrices, scales, self._cases, filters, by_matrices, by_start)
        if with_statistics and math.isfinite(loglik):
            by_stack, precision = found.derivative(by_matrices[:seen])
            if len(self._missing):
                by_stack += exponent_derivative(generator, self._missing, by_matrices[seen:-1])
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
            if precision is not None:
                score = jumps / rates - exposure
                exposure = self._useful_exposure(rates, filters[:, :order], stationary, precision)
                exposure = np.maximum(exposure, -1.01 * score)
                jumps = rates * (score + exposure)
        return Statistics(loglik, jumps, exposure, filters[-1].copy()), filters

    def _useful_exposure(
        self, rates: Floats, filters: Floats, stationary: Floats, precision: Floats
    ) -> Floats:
        """A step is the score over this. Counting events whose phase is unknown would make it tiny."""
        lengths, family = np.nan_to_num(self.events.gaps), self.family
        time = lengths @ (filters[:-1] + filters[1:]) / 2 + stationary * self.elapsed / self.steps
        jumps = np.bincount(family.rate, precision[family.row]) + _JUMPS_AN_INTERVAL * self.steps
        return np.minimum(np.bincount(family.rate, time[family.row]), jumps / rates)
