"""The search for the best optimum of a record: many starts raced, and the order grown a phase at a time."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfit.estimation.batch.em import EmRun
from streamfit.estimation.batch.mixture import mixture_estimate
from streamfit.estimation.batch.multistart import best_of_starts
from streamfit.estimation.batch.orders import bic, neighbours, splits
from streamfit.estimation.batch.simple import simple_estimate
from streamfit.estimation.batch.starts import starting_points
from streamfit.estimation.families import with_phases
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Floats

# Starts are raced on this many gaps, taken in stretches from all over the record.
_SAMPLE_GAPS, _STRETCHES = 30_000, 15
# Beyond this many hidden states, growing phase by phase costs more than it finds.
_MOST_GROWN = 8
_MOST_STARTS = 24


class Order(NamedTuple):
    """One row of the table of orders."""

    phases: tuple[int, ...]
    loglik: float
    parameters: int
    bic: float


@dataclass
class Search:
    """Searches one aligned record. The result depends on the seed, and not on the executor."""

    events: Events
    likelihood_of: Callable[[Family, Events], Likelihood]
    seed: int
    executor: Executor | None
    progress: Callable[[float], None]

    def from_starts(self, family: Family, starts: list[Floats]) -> EmRun:
        likelihood = self.likelihood_of(family, self.events)
        return self._race(likelihood, starts, 1e-5 + 1e-8 * likelihood.steps, 2000, self.progress)

    def best(self, family: Family) -> EmRun:
        """The best fit in this family. Smaller ones are fitted roughly first, for their splits."""
        sample, smaller = _sample(self.events), None
        is_full = family.size == with_phases(family, family.phases).size
        if is_full and 3 <= len(family.classes) <= _MOST_GROWN and not family.kind.shares_phases:
            current = with_phases(family, (1,) * len(family.phases))
            while current.phases != family.phases:
                smaller = self._explore(current, sample, smaller, 0.5)
                self.progress(0.4 * (len(current.classes) / len(family.classes)) ** 3)
                current = neighbours(current, 1, family.phases)[0]
        return self._finish(self._explore(family, sample, smaller, 1.0))

    def best_order(self, family: Family, most: int, min_gain: float | None) -> tuple[EmRun, list[Order]]:
        """Grow from this family until BIC has failed to fall twice, or a phase gains under `min_gain` an
        event (Breuer §1). Returns the choice, and every order tried."""
        sample = _sample(self.events)
        chosen = latest = self._finish(self._explore(family, sample, None, 1.0))
        table, misses = [_row(chosen)], 0
        while misses < (2 if min_gain is None else 1):
            larger = neighbours(latest.likelihood.family, 1, (most,) * len(family.phases))
            if not larger:
                break
            tried = [self._finish(self._explore(each, sample, latest, 0.5)) for each in larger]
            table += map(_row, tried)
            latest = min(tried, key=lambda climb: _row(climb).bic)
            if min_gain is None:
                better = _row(latest).bic < _row(chosen).bic
            else:
                better = latest.loglik - chosen.loglik > min_gain * latest.likelihood.steps
            chosen, misses = (latest, 0) if better else (chosen, misses + 1)
        return chosen, table

    def _explore(self, family: Family, sample: Events, smaller: EmRun | None, effort: float) -> EmRun:
        random, likelihood = (
            np.random.default_rng([self.seed, *family.phases]),
            self.likelihood_of(family, sample),
        )
        count = 1 if max(family.phases) == 1 else round(effort * min(4 * max(family.phases), _MOST_STARTS))
        starts = list(islice(starting_points(family, sample, random), count))
        if smaller is not None:
            starts += splits(smaller.likelihood.family, smaller.rates, family)
        if effort == 1 and count > 1 and sample.form == "times" and not family.labels:
            starts += [
                estimate(family, sample, starts[0])[0] for estimate in (simple_estimate, mixture_estimate)
            ]
        tolerance = 1e-5 + 1e-8 * likelihood.steps if sample is self.events and effort == 1 else 0.01
        return self._race(likelihood, starts, tolerance, 300, None)

    def _finish(self, found: EmRun) -> EmRun:
        finished = self.from_starts(found.likelihood.family, [found.rates])
        finished.iterations += found.iterations
        return finished

    def _race(
        self,
        likelihood: Likelihood,
        starts: list[Floats],
        tolerance: float,
        final_passes: int,
        progress: Callable[[float], None] | None,
    ) -> EmRun:
        return best_of_starts(
            likelihood,
            starts,
            tolerance=tolerance,
            first_round_passes=15,
            final_passes=final_passes,
            executor=self.executor,
            progress=progress,
        )


def _row(climb: EmRun) -> Order:
    family = climb.likelihood.family
    return Order(
        family.phases, climb.loglik, identification(family).parameters, bic(climb.likelihood, climb.loglik)
    )


def _sample(events: Events) -> Events:
    if len(events.gaps) <= 1.5 * _SAMPLE_GAPS:
        return events
    length = _SAMPLE_GAPS // _STRETCHES
    firsts = np.linspace(0, len(events.gaps) - length, _STRETCHES).astype(int)
    rows = (firsts[:, None] + np.arange(length + 1)).ravel()
    gaps = events.gaps[rows[:-1]]
    gaps[length :: length + 1] = np.nan
    return replace(events, gaps=gaps, marks=None if events.marks is None else events.marks[rows])
