"""The likelihood of a two-label record from which every dwell shorter than a dead time is missing."""

import cmath
import math

import numpy as np

from streamfit.errors import InputError
from streamfit.likelihood.apparent import FASTEST, Apparent, Complexes, apparent, equilibrium, leaving_density
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.model.arrays import Codes, Floats
from streamfit.model.compiling import hot_kernel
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
        exposure = np.bincount(family.rate, family.model(rates).stationary[family.row]) * self.elapsed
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
        for model in range(len(rates) - 1, -1, -1):
            tables = [(own.series[model], own.roots[model], own.residues[model]) for own in (zero, one)]
            opening = starts[self._classes[0]][model] if start is None else start
            logliks[model] = _forward(
                (tables[0], tables[1]), (starts[0][model], starts[1][model]), zero.uniform, self._beyond,
                self._classes, opening, filters,
            )  # fmt: skip
        return logliks - self.steps * math.log(self.events.dead_time), filters


_Table = tuple[Floats, Complexes, Complexes]


@hot_kernel
def _forward(
    tables: tuple[_Table, _Table],
    starts: tuple[Floats, Floats],
    uniform: float,
    beyond: Floats,
    classes: Codes,
    opening: Floats,
    filters: Floats,
) -> float:
    width, traced = filters.shape[1], len(filters) > 1
    now, after = np.zeros(width), np.zeros(width)
    for i in range(len(opening)):
        now[i] = opening[i]
    loglik, product = 0.0, 1.0
    for k in range(len(beyond) + 1):
        if traced or k == len(beyond):
            for j in range(width):
                filters[k if traced else 0, j] = now[j]
        if k == len(beyond):
            break
        for j in range(width):
            after[j] = 0.0
        if math.isnan(beyond[k]):
            start = starts[classes[k + 1]]
            for j in range(len(start)):
                after[j] = start[j]
        elif beyond[k] < 2:
            series, span = tables[classes[k]][0], int(beyond[k])
            x = beyond[k] - span
            loglik -= uniform * x
            for i in range(series.shape[2]):
                for j in range(series.shape[3]):
                    entry = 0.0
                    for power in range(series.shape[1] - 1, -1, -1):
                        entry = entry * x + series[span, power, i, j]
                    after[j] += now[i] * entry
        else:
            _, roots, residues = tables[classes[k]]
            slowest = roots[-1].real
            loglik += slowest * beyond[k]
            for root in range(len(roots)):
                exponent = (roots[root] - slowest) * beyond[k]
                factor = (
                    cmath.exp(exponent) if abs(exponent.imag) > 1e-9 else complex(math.exp(exponent.real))
                )
                for i in range(residues.shape[1]):
                    for j in range(residues.shape[2]):
                        after[j] += now[i] * (factor * residues[root, i, j]).real
        scale = 0.0
        for j in range(width):
            after[j] = max(after[j], 0.0)
            scale += after[j]
        if not 0 < scale < math.inf:
            return -math.inf
        for j in range(width):
            now[j] = after[j] / scale
        product *= scale
        if not 1e-100 < product < 1e100:
            loglik, product = loglik + math.log(product), 1.0
    return loglik + math.log(product)
