"""The likelihood of dwells on a lattice: for sampled records, several levels with a dead time, and sweeps."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, is_in_sweeps
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.cases import cases_pass
from streamfit.likelihood.missed.apparent import MOST_ESTIMATED_JUMPS
from streamfit.likelihood.missed.lattice import (
    DwellChain,
    Lattice,
    Powers,
    dwell_starts,
    sampled_step,
    within_labels,
)
from streamfit.model.family import Family
from streamfit.support.arrays import Floats, Integers

# With no dead time, all but this share of the dwells last this many samples, but the mean no more than this.
_BRIEFEST_SHARE, _FEWEST_SAMPLES, _MOST_MEAN_SAMPLES = 0.01, 20, 1e6
# The step of central differences in each log-rate, for the starts of segments.
_LOG_RATE_STEP = 1e-4
# How a dwell ends, if not with a jump to a known label.
_UNKNOWN_JUMP, _CUT_OFF = -1, -2
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class LatticeLikelihood(Likelihood):
    """Exact for a record that was sampled on its lattice; see `lattice`.

    A segment starts from the equilibrium of apparent dwells, and a sweep from that of time.
    """

    difference_step = 1e-3

    def __init__(self, family: Family, events: Events) -> None:
        super().__init__(family, events)
        assert events.marks is not None
        self._lattice = lattice = _lattice_of(events)
        self._chains = [
            DwellChain(family.classes, own, lattice.resolving) for own in range(len(family.labels))
        ]
        observed, is_unseen = events.observed, events.marks == UNSEEN
        self._labels = labels = np.where(is_unseen, 0, events.marks)
        endings = np.where(is_unseen[1:], _CUT_OFF if is_in_sweeps(events) else _UNKNOWN_JUMP, labels[1:])
        samples = np.maximum(np.rint(np.nan_to_num(events.gaps) / lattice.spacing), lattice.resolving)
        exponents = samples.astype(np.int64) - np.where(endings == _CUT_OFF, lattice.resolving, 1)
        # Dwells that are alike are one case. After them come the breaks: to a segment, then to a sweep.
        keys = np.stack([labels[:-1], endings, exponents], axis=1)
        self._keys, cases = np.unique(keys[observed], axis=0, return_inverse=True)
        opens_sweep = is_unseen[:-1] & is_in_sweeps(events)
        self._cases: Integers = len(self._keys) + labels[1:] + len(self._chains) * opens_sweep
        self._cases[observed] = cases.ravel()
        self._first_start = int(labels[0]) + len(self._chains) * is_in_sweeps(events)

    @property
    def ceiling(self) -> float:
        return MOST_ESTIMATED_JUMPS / (self.events.dead_time or self._lattice.spacing * _FEWEST_SAMPLES)

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        from scipy.linalg import expm_frechet

        family, spacing = self.family, self._lattice.spacing
        loglik, filters, by_step, by_starts = self._pass(rates, start)
        if not math.isfinite(loglik):
            return Statistics(-math.inf, rates, np.ones(len(rates)), filters[-1])
        by_generator = spacing * expm_frechet(self._generator(rates).T * spacing, by_step)[1]
        moves = np.exp(_LOG_RATE_STEP * np.eye(len(rates)))
        by_log_rates = np.array(
            [((self._starts(rates * move) - self._starts(rates / move)) * by_starts).sum() for move in moves]
        ) / (2 * _LOG_RATE_STEP)
        # As in `blocks.collect`, the starts' term goes to jumps if positive, else to exposure.
        jumps = rates * np.bincount(family.rate, by_generator[family.row, family.column].clip(0))
        exposure = np.bincount(family.rate, by_generator[family.row, family.row].clip(0))
        jumps, exposure = jumps + by_log_rates.clip(0), exposure + (-by_log_rates).clip(0) / rates
        return Statistics(loglik, jumps, exposure, filters[-1])

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        """A residual is drawn from all that its dwell could have been: one sample's worth, or any longer."""
        filters = self._pass(rates, start)[1][:-1]
        residuals, step = np.full(len(filters), np.nan), sampled_step(self._generator(rates), self._lattice)
        for own, chain in enumerate(self._chains):
            rows = np.flatnonzero(self.events.observed & (self._labels[:-1] == own))
            _, endings, exponents = self._keys[self._cases[rows]].T
            within = chain.split(step)[0]
            powers = Powers(within, len(chain.rows), exponents)
            left = np.einsum("ki,kij->kj", filters[rows, : len(chain.rows)], powers.values)
            left *= powers.decay ** exponents[:, None]
            longer, share = (left @ within).sum(axis=1) * (endings != _CUT_OFF), rows * _GOLDEN_RATIO % 1
            residuals[rows] = 1 - share * longer - (1 - share) * left.sum(axis=1)
        return Trace(filters, residuals.clip(0, 1))

    def _generator(self, rates: Floats) -> Floats:
        moves = self.family.spread(rates)[0]
        return np.asarray(moves - np.diag(moves.sum(axis=1)))

    def _starts(self, rates: Floats) -> Floats:
        """A row for each label that a segment may start in, and then for each that a sweep may."""
        step, classes = sampled_step(self._generator(rates), self._lattice), self.family.classes
        staying = np.linalg.matrix_power(step * (classes[:, None] == classes), self._lattice.resolving - 1)
        in_time = within_labels(self.family.stationary(rates) @ staying, self._chains)
        members = classes == np.arange(len(self._chains))[:, None]
        return np.concatenate([members * dwell_starts(step, self._chains), members * in_time])

    def _pass(self, rates: Floats, start: Floats | None) -> tuple[float, Floats, Floats, Floats]:
        """The log-likelihood, the filters, and the derivatives in the sampled step and in `_starts`."""
        family, count, order = self.family, len(self._keys), len(self.family.classes)
        step, starts = sampled_step(self._generator(rates), self._lattice), self._starts(rates)
        matrices, scales = np.zeros((count + len(starts), order, order)), np.zeros(count + len(starts))
        matrices[count:] = starts[:, None]
        parts = []
        for own, chain in enumerate(self._chains):
            cases = np.flatnonzero(self._keys[:, 0] == own)
            _, endings, exponents = self._keys[cases].T
            within, exits = chain.split(step)
            powers, is_cut = Powers(within, len(chain.rows), exponents), endings == _CUT_OFF
            seen = ((family.classes == endings[:, None]) | (endings[:, None] == _UNKNOWN_JUMP))[:, None]
            # A break follows a cut-off dwell, so any column will do for it.
            cut = is_cut[:, None, None] * np.eye(order)[0]
            matrices[np.ix_(cases, chain.rows)] = (
                powers.values @ exits * seen + powers.values.sum(axis=2, keepdims=True) * cut
            )
            scales[cases] = exponents * math.log(powers.decay) - ~is_cut * math.log(self._lattice.spacing)
            parts.append((chain, cases, powers, exits, seen, cut))

        filters = np.full((len(self._cases) + 1, order), np.nan)
        in_first = family.classes == self._labels[0]
        filters[0] = starts[self._first_start] if start is None else start[family.phase] * in_first
        by_matrices, by_start, by_step = np.zeros(matrices.shape), np.zeros(order), np.zeros(step.shape)
        loglik = cases_pass(matrices, scales, self._cases, filters, by_matrices, by_start)
        for chain, cases, powers, exits, seen, cut in parts:
            by_own = by_matrices[np.ix_(cases, chain.rows)]
            by_values = (by_own * seen) @ exits.T + (by_own * cut).sum(axis=2, keepdims=True)
            by_exits = np.tensordot(powers.values, by_own * seen, axes=([0, 1], [0, 1]))
            chain.gather(powers.derivative(by_values), by_exits, by_step)
        by_starts = by_matrices[count:].sum(axis=1)
        by_starts[self._first_start] += by_start * (start is None)
        return loglik, filters @ np.eye(len(layout_of(family).width))[family.phase], by_step, by_starts


def _lattice_of(events: Events) -> Lattice:
    if events.dead_time:
        return Lattice.for_dead_time(events.dead_time, events.resolution)
    lengths = events.gaps[events.gaps > 0]
    if not len(lengths):
        return Lattice(1.0, 1)
    brief = float(np.quantile(lengths, _BRIEFEST_SHARE))
    return Lattice(max(brief / _FEWEST_SAMPLES, float(lengths.mean()) / _MOST_MEAN_SAMPLES), 1)
