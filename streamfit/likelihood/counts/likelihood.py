"""The likelihood of counts in intervals (Breuer and Kume), from the time-stationary distribution."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.counts.table import SLAB, backward, forward, sweep
from streamfit.model.chain import chain_of
from streamfit.model.family import Family
from streamfit.model.markov import eliminate, solve_potential
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_COUNT

# The most numbers that one pass stores (256 MiB), which bounds the silent steps in an interval.
_MAX_STORED = 1 << 25


class CountLikelihood(Likelihood):
    """Intervals of one length and count are one case. The missing ones follow, and then the break."""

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
        self._most_columns = _MAX_STORED // ((self._largest // SLAB + SLAB + 4) * (self._order**2 + 1))
        self._log_factorials = np.empty(0)
        # Elimination needs a recurrent state first.
        self._rooted = np.roll(np.arange(self._order), -int(chain_of(family.pattern).recurrent.argmax()))

    @property
    def ceiling(self) -> float:
        """Room for a chain through every phase at each event, and for 100 unseen jumps an interval."""
        timed = self._lengths > 0
        if not timed.any():
            return super().ceiling
        fastest = (self._counts[timed] / self._lengths[timed]).max()
        return float((self._order + 1) * fastest + 100 / np.median(self._lengths[timed]))

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        return self._run(rates, start, True)[0]

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return Trace(self._run(rates, start, False)[1][:-1], np.full(len(self._cases), np.nan))

    def _run(self, rates: Floats, start: Floats | None, derive: bool) -> tuple[Statistics, Floats]:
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
        # A little above the fastest state, so that every silent step has a positive diagonal.
        clock = 1.001 * float(outflow.max())
        stack[0] += np.diag(clock - outflow)
        steps, width = stack / clock, (0,) * order

        seen = len(self._counts)
        matrices = np.zeros((seen + len(self._missing) + 1, order, order))
        scales = np.zeros(len(matrices))
        silent = self._lengths * stack[0].sum(axis=1).max()
        needed = silent + 9 * np.sqrt(silent) + 20 + order
        # The other cases keep a matrix of zeros: events in no time, and intervals beyond the table.
        usable = np.flatnonzero((needed <= self._most_columns) & ((self._lengths > 0) | (self._counts == 0)))
        counts, means = self._counts[usable], clock * self._lengths[usable]
        columns = int(needed[usable].max(initial=0))
        while len(usable):
            factorials = self._factorials(self._largest + columns)
            matrices[usable], scales[usable], kept, exponents, enough = forward(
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
        pulls, opening = np.zeros(matrices.shape), np.zeros(order)
        loglik = sweep(matrices, scales, self._cases, filters, pulls, opening)
        if derive and math.isfinite(loglik):
            slopes = np.zeros(stack.shape)
            if len(usable):
                slopes += backward(width, steps, counts, means, factorials, kept, exponents, pulls[usable])
                slopes /= clock
            if len(self._missing):
                slopes += _generator_slope(generator, self._missing, pulls[seen:-1])
            reward = pulls[-1].sum(axis=0) + (opening if start is None else 0.0)
            solved, potential = (reward - stationary @ reward)[rooted], np.empty(order)
            solve_potential(eliminated, solved)
            potential[rooted] = solved
            # As in `blocks.collect`, the equilibrium's share goes to whichever side keeps both positive.
            row, column = family.row, family.column
            shift = stationary[row] * (potential[column] - potential[row])
            jumps = rates * np.bincount(family.rate, slopes[family.matrix, row, column] + shift.clip(0))
            exposure = np.bincount(family.rate, slopes[0, row, row] + (-shift).clip(0)).astype(np.float64)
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
    for term in range(14 + len(identity), 0, -1):
        result = identity + scaled @ result / term
    result = result * math.exp(-shift / 2.0**halvings)
    for _ in range(halvings):
        result = result @ result
    return result


def _generator_slope(generator: Floats, lengths: Floats, pulls: Floats) -> Floats:
    """The derivative in Q from that in each exp(Q t), by Van Loan's block matrix."""
    order = len(generator)
    blocks = np.zeros((len(lengths), 2 * order, 2 * order))
    blocks[:, :order, :order] = blocks[:, order:, order:] = generator.T
    blocks[:, :order, order:] = pulls
    return np.asarray(_exponentials(blocks * lengths[:, None, None])[:, :order, order:].sum(axis=0))
