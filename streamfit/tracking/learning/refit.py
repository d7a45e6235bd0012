"""EM on a stream's window: the first model, and later candidates to replace the recursion's."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfit.analysis.moments import gap_statistics
from streamfit.estimation.batch.em import EmRun
from streamfit.estimation.batch.multistart import best_of_starts
from streamfit.estimation.batch.orders import bic, neighbours, splits
from streamfit.estimation.batch.prior import posterior_mode
from streamfit.estimation.batch.starts import lift_vanishing_rates, starting_points
from streamfit.estimation.diagnostics.information import relative_information
from streamfit.estimation.families import choose_family, family_of
from streamfit.estimation.matching import fastest_first, match_phases
from streamfit.events.operations import between
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.model.kinds import AUTO, Kind
from streamfit.model.phases import parse_phases
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError
from streamfit.tracking.learning.start import NearStart
from streamfit.tracking.settings import TrackerSettings

# In log-likelihood: the recursion goes on from a refit, so it need not converge further.
_TOLERANCE, _MOST_PASSES = 0.02, 150
# A window too short to tell optima apart gets few fresh starts; the next refit is not far off.
_MOST_REFIT_STARTS, _GAPS_A_START = 7, 70
# While the window holds all that the recursion has seen, any clear gain on it is a better estimate.
_CLEAR_GAIN = 0.25
# Growing and shrinking must each win by this much BIC, so the order does not flap near a tie.
_ORDER_MARGIN = 6.0
# A refit whose mean rate is off the window's by this factor is refused, however likely.
_RATE_TOLERANCE = 2.0
# A split must gain this many times what chance allows: it was picked from many, and real bursts differ more
# from each other than a scheme's do.
_SPLIT_MARGIN = 2.0
# A settled stream's refits are nearly all rejected, so each begins with a quick look at this share of the
# window, if that has this many gaps. A gain this far above chance leads to the whole refit.
_SAMPLE_DIVISOR, _SMALLEST_SAMPLE, _SUSPECT_DEVIATIONS = 10, 1000, 3.0
# One refit in this many skips the look, which could miss a rare phase.
_FULL_REFIT_EVERY = 5
# The least relative information that the look assumes in any direction.
_FLATTEST = 0.001


class Candidate(NamedTuple):
    rates: Floats
    statistics: Statistics
    information: Floats  # relative; see `diagnostics.information`


def family_for(
    events: Events, kind: Kind, settings: TrackerSettings, current: Family | None
) -> Family | None:
    """The family for a bootstrap on these events; None while they show only one state."""
    if settings.init is not None:
        return family_of(settings.init)
    phases = "auto" if settings.kind == AUTO else parse_phases(settings.phases)
    by_label = isinstance(phases, dict)
    if phases == "auto":
        # The order stays as it is, with one phase for anything new.
        phases = 1 if current is None else current.phases[0]
        if current is not None and current.labels:
            fresh = dict.fromkeys(sorted(events.labels), phases if kind.shares_phases else 1)
            phases = fresh | dict(zip(current.labels, current.phases, strict=True))
    try:
        return choose_family(events, kind, phases, by_label)
    except InputError:
        return None


def fit_window(
    window: Likelihood, known: list[Floats], seed: tuple[int, int], to_beat: float = -math.inf
) -> Candidate | None:
    """The best fit from the `known` rates and some fresh starts, if its log-likelihood passes `to_beat`.

    Phases are numbered after the first known rates.
    """
    family = window.family
    # Successive refits try other starts, so that over time a stream tries many.
    fresh = starting_points(family, window.events, np.random.default_rng(seed), first=seed[1] % 4 * 2)
    wanted = min(2 * max(family.phases) - 1 - bool(known), _MOST_REFIT_STARTS, window.steps // _GAPS_A_START)
    starts = [*known, *islice(fresh, max(wanted, 1))]
    best = best_of_starts(
        window,
        starts,
        tolerance=_TOLERANCE,
        first_round_passes=6 + 2 * max(family.phases),
        final_passes=_MOST_PASSES,
    )
    if not best.loglik > to_beat:
        return None
    rates = lift_vanishing_rates(family, best.rates, best.statistics.exposure)
    rates = match_phases(family, rates, known[0]) if known else fastest_first(family, rates)
    statistics = window.evaluate(rates)
    if not statistics.loglik > to_beat:
        return None
    return Candidate(rates, statistics, relative_information(window, rates, statistics))


def seems_best(window: Likelihood, current: Candidate, seed: tuple[int, int]) -> bool:
    """Whether a quick look finds no sign that `fit_window` could beat these rates by `required_gain`.

    Newton's step shows what lies near them, and a fit to the window's end what lies far off.
    """
    (rates, at, information), count = current, len(window.events.gaps)
    if count < _SAMPLE_DIVISOR * _SMALLEST_SAMPLE or not information.size or not seed[1] % _FULL_REFIT_EVERY:
        return False
    chance = _by_chance(window, _SUSPECT_DEVIATIONS)
    score = (at.jumps - rates * at.exposure) / np.sqrt(np.maximum(rates * at.exposure, 1e-300))
    if not score @ np.linalg.solve(information + _FLATTEST * np.eye(len(rates)), score) / 2 < chance:
        return False
    sample = likelihood_of(window.family, between(window.events, count - count // _SAMPLE_DIVISOR))
    if sample.steps < _SMALLEST_SAMPLE / 2 or not sample.elapsed:
        return False
    return fit_window(sample, [rates], seed, sample.evaluate(rates).loglik + chance) is None


def fit_near_start(window: Likelihood, rates: Floats, start: Floats) -> Candidate | None:
    """The fit that `rates` lead to, with those that the window leaves open kept near a trusted `start`."""
    run = EmRun(NearStart(window, start), rates, _TOLERANCE).run(_MOST_PASSES)
    statistics = window.evaluate(run.rates)
    if not math.isfinite(statistics.loglik):
        return None
    return Candidate(run.rates, statistics, relative_information(window, run.rates, statistics))


def fit_if_unchanged(
    window: Likelihood, since: int, old: Floats, new: Floats, start: Floats
) -> Candidate | None:
    """One fit to the whole window, unless its last `since` gaps are clearly better fitted on their own."""
    cut = len(window.events.gaps) - since
    parts = [likelihood_of(window.family, between(window.events, *span)) for span in ((0, cut), (cut,))]
    if cut <= 0 or not all(part.elapsed for part in parts):
        return None
    pairs = zip(parts, (old, new), strict=True)
    fitted = [
        EmRun(NearStart(part, start), rates, _TOLERANCE).run(_MOST_PASSES).rates for part, rates in pairs
    ]
    apart = sum(part.evaluate(rates).loglik for part, rates in zip(parts, fitted, strict=True))
    for rates in (*fitted, start):
        whole = fit_near_start(window, rates, start)
        if whole and apart < whole.statistics.loglik + _SPLIT_MARGIN * required_gain(window, math.inf):
            return whole
    return None


def has_plausible_rate(window: Likelihood, rates: Floats) -> bool:
    """A phase that only the window's first events show can take any share of the model's mean rate."""
    family = window.family
    if family.labels or window.events.form != "times":
        return True
    ratio = gap_statistics(family.model(rates))[0] * window.steps / window.elapsed
    return 1 / _RATE_TOLERANCE < ratio < _RATE_TOLERANCE


def away_from_zero(window: Likelihood, rates: Floats) -> Candidate | None:
    """A fit about as good as `rates` whose unidentified rates are clear of zero, if there is one."""
    structure = identification(window.family)
    if structure.identified.all():
        return None
    moved = posterior_mode(window, rates, ~structure.identified, _TOLERANCE)
    statistics = window.evaluate(moved)
    # The truth itself trails the best fit by about this much. A larger loss shows that the zeros are real.
    if not statistics.loglik > window.evaluate(rates).loglik - structure.parameters / 2:
        return None
    return Candidate(moved, statistics, relative_information(window, moved, statistics))


def other_order(
    window: Likelihood, rates: Floats, loglik: float, seed: tuple[int, int], most: int, may_shrink: bool
) -> tuple[Family, Candidate] | None:
    """A fit with more or fewer phases, if its BIC is lower by a clear margin."""
    for step in (1, -1) if may_shrink else (1,):
        found = None
        while better := _next_order(window, rates, loglik, seed, most, step):
            window, candidate = better
            found, rates, loglik = (window.family, candidate), candidate.rates, candidate.statistics.loglik
        if found:
            return found
    return None


def _next_order(
    window: Likelihood, rates: Floats, loglik: float, seed: tuple[int, int], most: int, step: int
) -> tuple[Likelihood, Candidate] | None:
    current, bar = window.family, bic(window, loglik) - _ORDER_MARGIN
    for family in neighbours(current, step, (most,) * len(current.phases)):
        trial = likelihood_of(family, window.events)
        known = list(splits(current, rates, family)) if step > 0 else []
        if candidate := fit_window(trial, known, seed, (bic(trial, 0.0) - bar) / 2):
            return trial, candidate
    return None


def holds_all(window: Likelihood, memory: float) -> bool:
    """Whether an estimate that rests on `memory` events knows little more than the window does."""
    return memory <= 1.25 * window.steps


def required_gain(window: Likelihood, memory: float) -> float:
    """By how much a refit must beat, on the window, an estimate that rests on `memory` events."""
    if holds_all(window, memory):
        return _CLEAR_GAIN
    # More than fitting the window's noise gives about once in 10,000 times.
    return _by_chance(window, 3.5) + 5


def _by_chance(window: Likelihood, deviations: float) -> float:
    """What fitting noise gains, half a chi-square, at so many standard deviations above its mean."""
    half = identification(window.family).parameters / 2
    return half + deviations * math.sqrt(half)
