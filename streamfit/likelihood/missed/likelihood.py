"""The likelihood of a two-label record from which every dwell shorter than a dead time is missing."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, bursts_of
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.missed.apparent import (
    MOST_ESTIMATED_JUMPS,
    MOST_JUMPS_PER_DEAD_TIME,
    Apparent,
    apparent,
    apparent_equilibrium,
    leaving_density,
)
from streamfit.likelihood.missed.apparent_tables import Complexes
from streamfit.likelihood.missed.bursts import VANISHING_DEAD_TIME, burst_vectors
from streamfit.likelihood.missed.forward_backward import missed_backward, missed_forward
from streamfit.model.family import Family
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError

# The step of central differences in each log-rate: about the cube root of the rounding error, as is best.
_LOG_RATE_STEP = 1e-5
# If that step moves a root by more than this share of its distance from another, a first-order expansion is
# inaccurate, and the record is read again for each rate.
_LARGEST_ROOT_MOVE = 0.005
# Pads a class with fewer roots than the kernels' width. Its exponential is zero.
_ABSENT_ROOT = -1e300
# Exposure is at least this multiple of a negative score. Above 1, it keeps the jumps positive.
_EXPOSURE_MARGIN = 1.5
# Points at which residuals tabulate the exact density: 200 intervals to each of its two dead times.
_RESIDUAL_GRID_POINTS = 401


class _Tables(NamedTuple):
    """The arrays that `forward_backward` describes, for several models, which are their first axis."""

    series: Floats
    residues: Complexes
    roots: Complexes
    initials: Floats
    uniform_rate: float

    def of(self, model: int) -> tuple[Floats, Complexes, Complexes, Floats]:
        return self.series[model], self.residues[model], self.roots[model], self.initials[model]


class MissedEventLikelihood(Likelihood):
    """Each segment starts from the equilibrium of apparent dwells, and may end in any state.

    In a record of bursts, an opening that starts or ends a segment takes the vectors of `bursts` instead.

    There are no expected jumps here. `exposure` is each state's share of the elapsed time, and `jumps` is
    set so that jumps / rate - exposure is the score, which is all that the estimators need of them.
    """

    difference_step = 1e-3  # larger than usual, since this score is itself a finite difference

    def __init__(self, family: Family, events: Events) -> None:
        if len(family.labels) != 2 or events.marks is None:
            raise InputError(f"a dead time needs a model with two states or more, not {len(family.labels)}")
        super().__init__(family, events)
        self._rows = [np.flatnonzero(family.classes == index) for index in (0, 1)]
        self._width = layout_of(family).width
        self._dead_time = events.dead_time or VANISHING_DEAD_TIME * (self.elapsed or 1.0) / max(self.steps, 1)
        self._excess = np.maximum(events.gaps / self._dead_time - 1, 0.0)
        self._classes = np.where(events.marks == 1, 1, 0).astype(np.int32)
        self._bursts, self._ends = bursts_of(events), np.zeros(len(events.marks), np.bool_)
        if self._bursts:
            self._shut = family.labels.index(self._bursts.shut_state)
            observed, is_unseen = events.observed, events.marks == UNSEEN
            is_opening = observed & (self._classes[:-1] != self._shut)
            self._open_time = float(events.gaps[is_opening].sum())
            self._ends[1:] = is_opening & np.append(~observed[1:], is_unseen[-1])
            # A block of a stream may begin with the shut time that ends the last block's burst.
            self._ends[0] = events.marks[0] == self._shut and not observed[:1].all()

    @property
    def ceiling(self) -> float:
        if not self.events.dead_time:
            return super().ceiling
        return MOST_ESTIMATED_JUMPS / self._dead_time

    def loglik(self, rates: Floats) -> float:
        return self._forward(self._tables(rates[None], None))[0]

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        steps = np.exp(_LOG_RATE_STEP * np.eye(len(rates)))
        tables = self._tables(np.vstack([rates, rates * steps, rates / steps]), start)
        loglik, filters = self._forward(tables)
        perturbed = (
            self._perturbed_logliks(tables, filters)
            if tables and math.isfinite(loglik)
            else np.array([math.nan])
        )
        if not np.isfinite(perturbed).all():
            return Statistics(-math.inf, rates, np.ones(len(rates)), filters[-1].copy())
        score = (perturbed[: len(rates)] - perturbed[len(rates) :]) / (2 * _LOG_RATE_STEP * rates)
        family, elapsed = self.family, self.elapsed
        stationary = family.stationary(rates)
        if self._bursts and self._open_time:
            # The time between bursts was cut out, so the whole is reckoned from the time spent open.
            elapsed = self._open_time / stationary[self._rows[1 - self._shut]].sum()
        exposure = np.bincount(family.rate, stationary[family.row]) * elapsed
        if (solution := family.solution) is not None:
            exposure = (solution.expand(rates) * exposure) @ abs(solution.powers) / rates
        exposure = np.maximum(exposure, -_EXPOSURE_MARGIN * score)
        return Statistics(loglik, rates * (exposure + score), exposure, filters[-1].copy())

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        filters = self._forward(self._tables(rates[None], start))[1][:-1]
        residuals = np.full(len(filters), np.nan)
        if np.isnan(filters).any():
            return Trace(filters, residuals)
        grid = np.linspace(0, 2, _RESIDUAL_GRID_POINTS)
        for index, own in enumerate(self._densities(rates[None])):
            in_class = (self._classes[:-1] == index) & self.events.observed
            excess, density = self._excess[in_class], leaving_density(own, grid)
            # The chance of lasting longer: the exponential tail, and before it the trapezoid rule.
            tail = (
                np.exp(np.maximum(excess, 2)[:, None] * own.roots[0])
                / -own.roots[0]
                @ own.residues[0].sum(axis=2)
            )
            early = np.cumsum(((density[1:] + density[:-1]) / 2 * grid[1])[::-1], axis=0)[::-1]
            longer = tail.real + np.transpose([np.interp(excess, grid, np.append(row, 0)) for row in early.T])
            residuals[in_class] = np.clip(
                1 - (filters[in_class, : longer.shape[1]] * longer).sum(axis=1), 0, 1
            )
        return Trace(filters, residuals)

    def _densities(self, rates: Floats) -> tuple[Apparent, Apparent]:
        family, order = self.family, len(self.family.classes)
        generators = np.zeros((len(rates), order, order))
        generators[:, family.row, family.column] = family.entries(rates) * self._dead_time
        generators -= generators.sum(axis=2)[:, :, None] * np.eye(order)
        if generators.min() < -MOST_JUMPS_PER_DEAD_TIME:
            raise np.linalg.LinAlgError("a state is too brief for this dead time")
        return apparent(generators, *self._rows), apparent(generators, *self._rows[::-1])

    def _tables(self, rates: Floats, start: Floats | None) -> _Tables | None:
        """For each row of rates, padded to the kernels' width. None if any model has no apparent dwells."""
        try:
            with np.errstate(all="ignore"):
                zero, one = self._densities(rates)
                starts, ending = [apparent_equilibrium(zero, one), apparent_equilibrium(one, zero)], None
                if self._bursts:
                    shut, excess = self._shut, self._bursts.critical_time / self._dead_time - 1
                    starts[1 - shut], ending = burst_vectors((zero, one)[shut], starts[shut], excess)
        except np.linalg.LinAlgError:
            return None
        count, width = len(rates), len(self._width)
        series = np.zeros((count, 2, 2, zero.series.shape[2], width, width))
        residues = np.zeros((count, 2, width, width, width), complex)
        roots, initials = np.full((count, 2, width), _ABSENT_ROOT, complex), np.zeros((count, 4, width))
        for index, own in enumerate((zero, one)):
            size, others = own.transitions.shape[1:]
            series[:, index, :, :, :size, :others] = own.series
            residues[:, index, :size, :size, :others] = own.residues
            roots[:, index, :size], initials[:, index, :size] = own.roots, starts[index]
        initials[:, 2] = initials[:, self._classes[0]] if start is None else start
        if ending is not None:
            initials[:, 3, : ending.shape[1]] = ending
        stacked = (count, -1, width, width)
        return _Tables(series.reshape(stacked), residues.reshape(stacked), roots, initials, zero.uniform_rate)

    def _forward(self, tables: _Tables | None, model: int = 0) -> tuple[float, Floats]:
        """One model's log-likelihood, and its filter at each event."""
        filters = np.full((len(self._classes), len(self._width)), np.nan)
        if tables is None:
            return -math.inf, filters
        record = self._excess, self._classes, self._ends
        loglik = missed_forward(self._width, *tables.of(model), *record, tables.uniform_rate, filters)
        return loglik - self.steps * math.log(self._dead_time), filters

    def _perturbed_logliks(self, tables: _Tables, filters: Floats) -> Floats:
        """The log-likelihood of each model after the first, up to a constant and to first order.

        One backward pass gives the derivatives in the tables, so the record is not read again for each rate.
        """
        moves = tables.roots[1:] - tables.roots[0]
        apart = abs(tables.roots[0, :, None] - tables.roots[0, :, :, None])
        nearest = apart.min(axis=2, where=~np.eye(len(self._width), dtype=np.bool_), initial=math.inf)
        if (abs(moves) > _LARGEST_ROOT_MOVE * nearest).any():
            return np.array([self._forward(tables, model)[0] for model in range(1, len(tables.roots))])
        by_series, by_tails, by_initials = missed_backward(
            self._width, *tables.of(0), self._excess, self._classes, self._ends, filters
        )
        plain, time_weighted = by_tails[0::4] + 1j * by_tails[2::4], by_tails[1::4] + 1j * by_tails[3::4]
        tails = tables.residues[1:] * (plain + moves.reshape(len(moves), -1, 1, 1) * time_weighted)
        terms = tables.series[1:] * by_series, tails.real, tables.initials[1:] * by_initials
        return np.asarray(sum(term.reshape(len(moves), -1).sum(axis=1) for term in terms))
