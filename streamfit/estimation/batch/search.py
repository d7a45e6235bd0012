"""The search for a record's best optimum: EM from many starts, with the order grown a phase at a time."""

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

# Starts are compared on this many gaps, in segments from all over the record, so their cost is bounded.
_SAMPLE_GAPS, _SAMPLE_SEGMENTS = 30_000, 15
# A record up to this long is used whole: a sample would save too little.
_LONGEST_UNSAMPLED = 1.5 * _SAMPLE_GAPS
# Beyond this many hidden states, growing phase by phase costs more than it finds.
_MOST_GROWN_STATES = 8
# More phases have more local optima, and so get more starts, up to a limit that bounds the time.
_STARTS_PER_PHASE, _MOST_BATCH_STARTS = 4, 24
# The share of those starts for an order on the way to another. It also starts from the one below it.
_INTERMEDIATE_EFFORT = 0.5
# Passes for each start before the worse half is dropped: enough to leave the start's first steep rise.
_FIRST_ROUND_PASSES = 15
# The most passes for the best run on the sample, which only has to find the optimum's neighbourhood, and then
# on the whole record.
_EXPLORING_PASSES, _FINAL_PASSES = 300, 2000
# A final fit has converged at this gain in log-likelihood. It grows with the record, as rounding errors do.
_FINAL_TOLERANCE, _FINAL_TOLERANCE_PER_GAP = 1e-5, 1e-8
# A fit that will be refined later needs only to rank the starts.
_EXPLORING_TOLERANCE = 0.01
# Growing stops after this many orders in a row fail to lower BIC. One failure may be a poor local optimum.
_MOST_BIC_FAILURES = 2
# The part of the progress bar that the smaller orders fill.
_GROWING_PROGRESS = 0.4


class Order(NamedTuple):
    """One row of the table of orders."""

    phases: tuple[int, ...]
    loglik: float
    parameters: int
    bic: float


@dataclass
class Search:
    """Searches one record, whose marks `choice.align` has already matched to the family.

    The result depends on the seed, and not on the executor.
    """

    events: Events
    likelihood_of: Callable[[Family, Events], Likelihood]
    seed: int
    executor: Executor | None
    progress: Callable[[float], None]

    def from_starts(self, family: Family, starts: list[Floats]) -> EmRun:
        """The best fit to the whole record from these starts alone."""
        likelihood = self.likelihood_of(family, self.events)
        return self._best_run(likelihood, starts, _final_tolerance(likelihood), _FINAL_PASSES, self.progress)

    def best(self, family: Family) -> EmRun:
        """The best fit in this family. Smaller orders are fitted roughly first, and split to give starts."""
        sample, smaller = sample_of(self.events), None
        is_full = family.size == with_phases(family, family.phases).size
        if is_full and 3 <= len(family.classes) <= _MOST_GROWN_STATES and not family.kind.shares_phases:
            current = with_phases(family, (1,) * len(family.phases))
            while current.phases != family.phases:
                smaller = self._explore(current, sample, smaller, _INTERMEDIATE_EFFORT)
                self.progress(_GROWING_PROGRESS * (len(current.classes) / len(family.classes)) ** 3)
                current = neighbours(current, 1, family.phases)[0]
        return self._finish(self._explore(family, sample, smaller, 1.0))

    def best_order(self, family: Family, most: int, min_gain: float | None) -> tuple[EmRun, list[Order]]:
        """Grow from this family until BIC has failed to fall twice, or a phase gains under `min_gain` an
        event (Breuer §1). Returns the choice, and every order tried."""
        sample = sample_of(self.events)
        chosen = latest = self._finish(self._explore(family, sample, None, 1.0))
        table, failures = [_order_of(chosen)], 0
        while failures < (_MOST_BIC_FAILURES if min_gain is None else 1):
            larger = neighbours(latest.likelihood.family, 1, (most,) * len(family.phases))
            if not larger:
                break
            tried = [
                self._finish(self._explore(each, sample, latest, _INTERMEDIATE_EFFORT)) for each in larger
            ]
            table += map(_order_of, tried)
            latest = min(tried, key=lambda run: _order_of(run).bic)
            if min_gain is None:
                better = _order_of(latest).bic < _order_of(chosen).bic
            else:
                better = latest.loglik - chosen.loglik > min_gain * latest.likelihood.steps
            chosen, failures = (latest, 0) if better else (chosen, failures + 1)
        return chosen, table

    def _explore(self, family: Family, sample: Events, smaller: EmRun | None, effort: float) -> EmRun:
        """The best fit to the sample, from the share `effort` of the usual starts and splits of `smaller`."""
        random, likelihood = (
            np.random.default_rng([self.seed, *family.phases]),
            self.likelihood_of(family, sample),
        )
        count = (
            1
            if max(family.phases) == 1
            else round(effort * min(_STARTS_PER_PHASE * max(family.phases), _MOST_BATCH_STARTS))
        )
        starts = list(islice(starting_points(family, sample, random), count))
        if smaller is not None:
            starts += splits(smaller.likelihood.family, smaller.rates, family)
        if effort == 1 and count > 1 and sample.form == "times" and not family.labels:
            starts += [
                estimate(family, sample, starts[0])[0] for estimate in (simple_estimate, mixture_estimate)
            ]
        tolerance = (
            _final_tolerance(likelihood) if sample is self.events and effort == 1 else _EXPLORING_TOLERANCE
        )
        return self._best_run(likelihood, starts, tolerance, _EXPLORING_PASSES, None)

    def _finish(self, found: EmRun) -> EmRun:
        """Continue a fit to the sample on the whole record."""
        finished = self.from_starts(found.likelihood.family, [found.rates])
        finished.iterations += found.iterations
        return finished

    def _best_run(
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
            first_round_passes=_FIRST_ROUND_PASSES,
            final_passes=final_passes,
            executor=self.executor,
            progress=progress,
        )


def _final_tolerance(likelihood: Likelihood) -> float:
    return _FINAL_TOLERANCE + _FINAL_TOLERANCE_PER_GAP * likelihood.steps


def _order_of(run: EmRun) -> Order:
    family = run.likelihood.family
    return Order(
        family.phases, run.loglik, identification(family).parameters, bic(run.likelihood, run.loglik)
    )


def sample_of(events: Events) -> Events:
    """Evenly spaced segments of a long record, with a break between each two."""
    if len(events.gaps) <= _LONGEST_UNSAMPLED:
        return events
    length = _SAMPLE_GAPS // _SAMPLE_SEGMENTS
    firsts = np.linspace(0, len(events.gaps) - length, _SAMPLE_SEGMENTS).astype(int)
    rows = (firsts[:, None] + np.arange(length + 1)).ravel()
    gaps = events.gaps[rows[:-1]]
    gaps[length :: length + 1] = np.nan
    return replace(events, gaps=gaps, marks=None if events.marks is None else events.marks[rows])
