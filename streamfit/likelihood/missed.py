"""The likelihood of a two-label record from which every dwell shorter than a dead time is missing."""

import math

import numpy as np

from streamfit.errors import InputError
from streamfit.likelihood.apparent import FASTEST, Apparent, apparent, equilibrium, leaving_density
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.missed_pass import missed_pass
from streamfit.model.arrays import Floats
from streamfit.model.events import Events
from streamfit.model.family import Family

_STEP = 1e-4  # of central differences in the logarithm of each rate


class MissedEventLikelihood(Likelihood):
    """Each segment starts from the equilibrium of apparent dwells, and may end in any state.

    There are no expected jumps here. `exposure` is each state's share of the elapsed time, and `jumps` is
    set so that jumps / rate - exposure is the score, which is all that the estimators need of them.
    """

    difference_step = 1e-3

    def __init__(self, family: Family, events: Events) -> None:
        if len(family.labels) != 2 or events.marks is None:
            raise InputError(
                f"a dead time needs a record and a model with two states, not {len(family.labels)}"
            )
        super().__init__(family, events)
        self._rows = [np.flatnonzero(family.classes == index) for index in (0, 1)]
        self._width = len(layout_of(family).width)
        self._beyond = np.maximum(events.gaps / events.dead_time - 1, 0.0)
        self._classes = np.where(events.marks == 1, 1, 0).astype(np.int32)

    @property
    def ceiling(self) -> float:
        return FASTEST / self.events.dead_time / 2

    def loglik(self, rates: Floats) -> float:
        return float(self._run(rates[None], None)[0][0])

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        steps = np.exp(_STEP * np.eye(len(rates)))
        logliks, filters = self._run(np.vstack([rates, rates * steps, rates / steps]), start)
        if not np.isfinite(logliks).all():
            return Statistics(-math.inf, rates, np.ones(len(rates)), filters[-1])
        score = (logliks[1 : len(rates) + 1] - logliks[len(rates) + 1 :]) / (2 * _STEP * rates)
        family = self.family
        exposure = np.bincount(family.rate, family.stationary(rates)[family.row]) * self.elapsed
        exposure = np.maximum(exposure, -1.5 * score)
        return Statistics(float(logliks[0]), rates * (exposure + score), exposure, filters[-1])

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        filters = self._run(rates[None], start, traced=True)[1][:-1]
        residuals = np.full(len(filters), np.nan)
        if np.isnan(filters).any():
            return Trace(filters, residuals)
        grid = np.linspace(0, 2, 401)
        for index, own in enumerate(self._densities(rates[None])):
            mine = (self._classes[:-1] == index) & self.events.observed
            beyond, density = self._beyond[mine], leaving_density(own, grid)
            # The chance of lasting longer: the exponential tail, and before it the trapezoid rule.
            tail = (
                np.exp(np.maximum(beyond, 2)[:, None] * own.roots[0])
                / -own.roots[0]
                @ own.residues[0].sum(axis=2)
            )
            early = np.cumsum(((density[1:] + density[:-1]) / 2 * grid[1])[::-1], axis=0)[::-1]
            longer = tail.real + np.transpose([np.interp(beyond, grid, np.append(row, 0)) for row in early.T])
            residuals[mine] = np.clip(1 - (filters[mine, : longer.shape[1]] * longer).sum(axis=1), 0, 1)
        return Trace(filters, residuals)

    def _densities(self, rates: Floats) -> tuple[Apparent, Apparent]:
        family, order = self.family, len(self.family.classes)
        generators = np.zeros((len(rates), order, order))
        generators[:, family.row, family.column] = rates[:, family.rate] * self.events.dead_time
        generators -= generators.sum(axis=2)[:, :, None] * np.eye(order)
        if generators.min() < -2 * FASTEST:
            raise np.linalg.LinAlgError("a state is too brief for this dead time")
        return apparent(generators, *self._rows), apparent(generators, *self._rows[::-1])

    def _run(self, rates: Floats, start: Floats | None, traced: bool = False) -> tuple[Floats, Floats]:
        """A log-likelihood for each row, and the first's filters: at each event if traced, else the last."""
        filters = np.full((len(self._classes) if traced else 1, self._width), np.nan)
        logliks = np.full(len(rates), -math.inf)
        try:
            with np.errstate(all="ignore"):
                zero, one = self._densities(rates)
                starts = equilibrium(zero, one), equilibrium(one, zero)
        except np.linalg.LinAlgError:
            return logliks, filters
        width, terms = self._width, zero.series.shape[2]
        series, tails = (
            np.zeros((len(rates), 2, 2, terms, width, width)),
            np.zeros((len(rates), 2, width, width, width), complex),
        )
        roots, openings = np.full((len(rates), 2, width), -np.inf, complex), np.zeros((len(rates), 3, width))
        for index, own in enumerate((zero, one)):
            size, others = own.crossing.shape[1:]
            series[:, index, :, :, :size, :others], tails[:, index, :size, :size, :others] = (
                own.series,
                own.residues,
            )
            roots[:, index, :size], openings[:, index, :size] = own.roots, starts[index]
        openings[:, 2] = openings[:, self._classes[0]] if start is None else start
        for model in range(len(rates) - 1, -1, -1):
            tables = (
                series[model].reshape(-1, width, width),
                tails[model].reshape(-1, width, width),
                roots[model],
            )
            record = (self._beyond, self._classes, filters)
            logliks[model] = missed_pass((0,) * width, *tables, openings[model], zero.uniform, *record)
        return logliks - self.steps * math.log(self.events.dead_time), filters
