"""Choosing among MMPPs, full MAPs and Erlang branches by how well each predicts gaps that it has not seen."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfit.estimation.batch.multistart import best_of_starts
from streamfit.estimation.batch.orders import splits
from streamfit.estimation.batch.search import sample_of
from streamfit.estimation.batch.starts import lift_vanishing_rates, starting_points
from streamfit.estimation.families import choose_family
from streamfit.estimation.shapes.clock_grid import off_grid
from streamfit.estimation.shapes.erlang import first_branches, fit_branches
from streamfit.events.operations import between, informative
from streamfit.events.record import Events
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.model.kinds import KINDS
from streamfit.support.arrays import Floats

# The record is cut into up to this many parts of at least this many gaps, and every third is held out.
_MOST_PARTS, _SHORTEST_PART = 48, 8
# A larger model must predict better by this log-likelihood, and by this many standard errors more.
_MARGIN, _DEVIATIONS = 3.0, 2.0
# The numbers of branches that are tried, and the largest orders of the kinds whose passes cost far more.
_BRANCHES, _MOST_MMPP_PHASES, _MOST_MAP_PHASES = (1, 2, 3, 4, 6, 8), 8, 4
# A model is tried only with this many gaps for each of its rates.
_GAPS_A_RATE = 10


class Effort(NamedTuple):
    """How far EM goes for each candidate."""

    passes: int
    tolerance: float  # in log-likelihood a gap
    fresh_starts: int


LIVE, THOROUGH = Effort(15, 6e-4, 2), Effort(150, 1e-5, 5)


class Shape(NamedTuple):
    family: Family
    rates: Floats
    held_out: Floats  # the log-likelihood of each part that it was not fitted to

    @property
    def score(self) -> float:
        return float(self.held_out.sum())


def choose_shape(
    events: Events, most_phases: int, seed: int, effort: Effort, current: tuple[Family, Floats] | None = None
) -> tuple[Shape, list[Shape]]:
    """The smallest model that no other clearly beats, and all that were tried, for arrivals or their counts.

    Up to the size of the `current` one a smaller lead is enough, so that the choice does not flap.
    """
    trial = _Trial(off_grid(events, seed), most_phases, seed, effort)
    tried = [poisson := trial.full("mmpp", 1, None)]
    if events.form == "times":
        tried += trial.branches(current)
    rival, previous = max(tried, key=lambda shape: shape.score), poisson
    for mmpp in trial.growing("mmpp", poisson, _MOST_MMPP_PHASES):
        tried.append(mmpp)
        # Each phase usually gains under half as much as the last. So this one's gain again is all to be had.
        if is_beaten := 2 * mmpp.score - previous.score < rival.score - _MARGIN:
            break
        previous = mmpp
    else:
        is_beaten = False
    if events.form == "times" and not (is_beaten and previous is poisson and len(rival.family.classes) > 8):
        for full in trial.growing("map", poisson, _MOST_MAP_PHASES):
            rivals = [shape.score for shape in tried if len(shape.family.classes) <= len(full.family.classes)]
            tried.append(full)
            if full.score < max(rivals) + _MARGIN:
                break
    tried.sort(key=lambda shape: _size(shape.family))
    best = tried[0]
    for shape in tried[1:]:
        gains, is_known = shape.held_out - best.held_out, current and _size(shape.family) <= _size(current[0])
        noise = 0.0 if is_known else _DEVIATIONS * gains.std() * math.sqrt(len(gains))
        best = shape if gains.sum() > _MARGIN + noise else best
    return best, tried


def fit_best_shape(events: Events, most_phases: int, seed: int) -> tuple[Shape, list[Shape]]:
    """`choose_shape` on a sample of a whole record."""
    return choose_shape(sample_of(events), most_phases, seed, THOROUGH)


def _size(family: Family) -> tuple[int, int]:
    return identification(family).parameters, len(family.classes)


class _Trial:
    """Fits to two thirds of a record, scored on the rest. The parts alternate, so that both see any drift."""

    def __init__(self, events: Events, most_phases: int, seed: int, effort: Effort) -> None:
        self.most_phases, self.seed, self.effort = most_phases, seed, effort
        count = min(len(events.gaps) // _SHORTEST_PART // 3 * 3, _MOST_PARTS)
        edges = np.linspace(0, len(events.gaps), count + 1).astype(int).tolist()
        self.held_out = [between(events, *edges[part : part + 2]) for part in range(1, count, 3)]
        kept, gaps = np.ones(len(events.gaps), np.bool_), events.gaps.copy()
        for part in range(1, count, 3):
            gaps[edges[part]], kept[edges[part] + 1 : edges[part + 1]] = np.nan, False
        marks = None if events.marks is None else events.marks[np.append(True, kept)]
        self.training = replace(events, gaps=gaps[kept], marks=marks)
        if not (np.count_nonzero(informative(self.training)) > 1 and np.nansum(self.training.gaps) > 0):
            self.training, self.held_out = events, []

    def branches(self, current: tuple[Family, Floats] | None) -> list[Shape]:
        """From the current number of branches: more while that gains, and fewer while that loses nothing."""
        gaps = int(np.count_nonzero(self.training.gaps > 0))
        counts = [
            each for each in _BRANCHES if each <= self.most_phases and self._has_room(each * (each + 1), gaps)
        ]
        if not counts:
            return []
        if current and isinstance(current[0], ErlangFamily) and len(current[0].stages) in counts:
            place, patience = counts.index(len(current[0].stages)), 1
            tried = [self._branches_from(current[0], current[1])]
        else:
            place, patience, tried = 0, 2, [self._new_branches(1)]
        for ladder, margin in ((counts[place + 1 :], _MARGIN), (counts[:place][::-1], -_MARGIN)):
            failures = 0
            for count in ladder:
                best, shape = max(each.score for each in tried), self._new_branches(count)
                tried.append(shape)
                if (failures := 0 if shape.score > best + margin else failures + 1) == patience:
                    break
            if max(tried, key=lambda each: each.score) is not tried[0]:
                break
        return [shape for shape in tried if len(shape.family.classes) > 1]

    def _new_branches(self, count: int) -> Shape:
        return self._branches_from(*first_branches(self.training, count, self.most_phases))

    def _branches_from(self, family: ErlangFamily, rates: Floats) -> Shape:
        family, rates, _ = fit_branches(self.training, family, rates, self.most_phases, *self.effort[:2])
        return self._scored(family, rates)

    def growing(self, kind: str, smaller: Shape, most: int) -> Iterator[Shape]:
        """One phase more each time, for as long as that gains."""
        for phases in range(2, min(most, self.most_phases) + 1):
            if not self._has_room(phases * phases, len(self.training)):
                return
            yield (shape := self.full(kind, phases, smaller))
            if shape.score < smaller.score + _MARGIN:
                return
            smaller = shape

    def full(self, kind: str, phases: int, smaller: Shape | None) -> Shape:
        family, random = choose_family(self.training, KINDS[kind], phases), np.random.default_rng(self.seed)
        starts = list(
            islice(starting_points(family, self.training, random), self.effort.fresh_starts if smaller else 1)
        )
        if smaller and phases > 2:
            starts += list(splits(smaller.family, smaller.rates, family))[
                :: 1 if self.effort is THOROUGH else 2
            ]
        likelihood = likelihood_of(family, self.training)
        run = best_of_starts(
            likelihood,
            starts,
            tolerance=0.05,
            first_round_passes=4 + phases,
            final_passes=2 * self.effort.passes,
        )
        return self._scored(family, lift_vanishing_rates(family, run.rates, run.statistics.exposure))

    def _has_room(self, rates: int, gaps: int) -> bool:
        return bool(self.held_out) and gaps >= _GAPS_A_RATE * rates

    def _scored(self, family: Family, rates: Floats) -> Shape:
        scores = [
            likelihood_of(family, part).evaluate(rates).loglik if len(part) else 0.0 for part in self.held_out
        ]
        return Shape(family, rates, np.maximum(np.nan_to_num(scores, nan=-np.inf), -1e100))
