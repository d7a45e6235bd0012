"""All that is known of one stream's model, and fitting it to the window: the bootstrap and the refits."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.analysis.moments import gap_statistics
from streamfit.estimation.batch.starts import lift_vanishing_rates
from streamfit.estimation.online.plain import Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.operations import informative
from streamfit.events.record import Bursts, Events, as_bursts, extent_of
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.blocks import layout_of
from streamfit.likelihood.choice import align, likelihood_of, with_impossible_gaps_as_breaks
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.model.kinds import AUTO, Kind
from streamfit.support.arrays import Floats, are_rates
from streamfit.support.state import FromSettings, require
from streamfit.tracking.bursts import as_recorded, stream_vectors
from streamfit.tracking.changes.recovery import Recovery
from streamfit.tracking.changes.regimes import Cusums, Regime, shortest_refit
from streamfit.tracking.learning.phase_order import PhaseOrder
from streamfit.tracking.learning.refit import (
    Candidate,
    away_from_zero,
    family_for,
    fit_near_start,
    fit_window,
    has_plausible_rate,
    holds_all,
    other_order,
    required_gain,
    seems_best,
)
from streamfit.tracking.learning.scores import Scores
from streamfit.tracking.learning.shapes import ShapeSchedule, best_shape
from streamfit.tracking.learning.start import EVENTS_A_RATE
from streamfit.tracking.learning.window import Window
from streamfit.tracking.settings import TrackerSettings, most_phases

# No rate can be fitted to fewer.
_FEWEST_GAPS = 2


@dataclass
class WindowFitter:
    """`Learner` adds the recursion. Fields are replaced, never changed in place, so a shallow copy lasts."""

    settings: FromSettings[TrackerSettings]
    kind: FromSettings[Kind]
    block: FromSettings[int]  # gaps in a block
    family: Family | None = None
    estimator: Scaled | Plain | None = None
    window: Window = field(default_factory=Window)
    scores: Scores = field(default_factory=Scores)
    cusums: Cusums = field(default_factory=Cusums)
    regime: Regime = field(default_factory=Regime)
    phase_order: PhaseOrder = field(default_factory=PhaseOrder)
    shape: ShapeSchedule = field(default_factory=ShapeSchedule)
    recovery: Recovery = field(default_factory=Recovery)
    events: int = 0
    refitted: int = 0  # `events` at the last refit
    fits: int = 0  # so far; it seeds the starts of the next
    trusts_start: bool = False  # whether the model began at a scheme's given rates; see `start`

    def check(self) -> None:
        family, estimator, window, given = self.family, self.estimator, self.window, self.settings
        require(
            window.held == sum(len(part.gaps) for part in window.parts) <= window.total, "its whole window"
        )
        require(self.regime.began <= window.total + given.window, "a regime that has begun")
        require(given.init is not None or not self.trusts_start, "a start to trust")
        require((family is None) == (estimator is None), "both a family and an estimator, or neither")
        if family is not None and estimator is not None:
            require(
                family.kind == self.kind or (self.chooses_shape and family.kind.marking == "none"),
                "a model of the stream's kind",
            )
            require(isinstance(estimator, Plain) == (given.estimator == "plain"), "the estimator that is set")
            estimator.check_for(family.size, len(layout_of(family).width))
            distinct, iterates = self.phase_order.last_distinct, len(getattr(estimator, "iterates", ()))
            require(
                distinct is None or are_rates(distinct, family.size), "the model's rates in its phase order"
            )
            require(
                len(self.cusums.sums) == len(self.cusums.events) in (0, iterates), "a CUSUM for each memory"
            )

    def bootstrap(self, tally: Counter[str]) -> str | None:
        """Fit afresh on the window, if it holds enough."""
        events, init = self.window.last(self._regime_length), self.settings.init
        if np.count_nonzero(informative(events)) < _FEWEST_GAPS or not np.nansum(events.gaps) > 0:
            return None
        current = None if self.chooses_shape else self.family
        if (family := family_for(events, self.kind, self.settings, current)) is None:
            return None
        known = [] if init is None else [family.rates_of(init)]
        if current is not None and self.estimator is not None:
            known = [family.embed(current.model(self.estimator.rates))]
        probe = known[0] if known else np.full(family.size, len(events) / np.nansum(events.gaps))
        window = possible_likelihood(family, self.as_cut(family, events), probe, None, tally)
        if window.steps < _FEWEST_GAPS or not window.elapsed > 0:
            return None
        if init is not None:
            possible = replace(events, gaps=window.events.gaps)
            self.window = self.window._replace(parts=(possible,), held=len(events.gaps))
        self.trusts_start = bool(init and init.names) and self.settings.estimator == "scaled"
        enough = min(EVENTS_A_RATE * family.size, self.settings.window)
        if is_early := self.trusts_start and len(events.gaps) < enough:
            # With no information the steps are EM's, which are short, and no standard errors are claimed.
            candidate: Candidate | None = Candidate(known[0], window.evaluate(known[0]), np.empty((0, 0)))
        elif self.trusts_start:
            candidate = self._fit_near_start(window, known[0])
        else:
            candidate = fit_window(window, known, (self.settings.seed, self.fits))
        if candidate is None:
            return None
        reason = "bootstrap" if self.estimator is None else "refit"
        self.family = family
        self.phase_order = PhaseOrder(None if init is None else family.rates_of(init), were_alike=True)
        if is_early:
            self._continue_from(_as_if_longer(candidate, enough / window.steps), enough)
            self.regime = self.regime._replace(refit_at=enough)
            return reason
        self._continue_from(candidate, window.steps)
        if self.chooses_shape:
            self.shape = ShapeSchedule(since=self.window.total - len(events.gaps))
            self._choose_shape()
        self._reorder(window, candidate.rates, candidate.statistics.loglik)
        self._schedule_refit()
        self._leave_boundary(window)
        return reason

    @property
    def chooses_shape(self) -> bool:
        """With marks there is only one kind to choose, so `kind = "auto"` is then `phases = "auto"`."""
        return self.settings.kind == AUTO and self.kind.marking == "none"

    @property
    def order_is_allowed(self) -> bool:
        """False if `auto` has chosen more phases than the settings now allow."""
        given = self.settings
        most = most_phases(given) if self.chooses_shape else given.max_phases
        is_chosen = self.chooses_shape or self._chooses_order
        return not is_chosen or self.family is None or max(self.family.phases) <= most

    @property
    def _chooses_order(self) -> bool:
        given = self.settings
        return (
            (given.phases == "auto" or given.kind == AUTO) and given.init is None and not self.chooses_shape
        )

    def as_cut(self, family: Family, events: Events) -> Events:
        """The events as their likelihood is to take them: sampled, in sweeps, or as bursts."""
        given = self.settings
        takes_chs = stream_vectors(given, family.labels, events.dead_time)[0]
        bursts = Bursts(float(given.critical_time), given.shut_state) if takes_chs else None
        return as_bursts(as_recorded(events, given), bursts)

    @property
    def _regime_length(self) -> int:
        return self.window.total - self.regime.began

    def _match_mean_gap(self) -> None:
        """Change the model's unit of time, so that its mean gap is the regime's."""
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        family, events = self.family, self.window.last(self._regime_length)
        steps, elapsed, _ = extent_of(events)
        if elapsed > 0 and family.solution is None and events.form == "times":
            iterates, exposures = self.estimator.iterates, self.estimator.exposures
            factor = gap_statistics(family.model(self.estimator.rates))[0] * steps / elapsed
            self.estimator = self.estimator._replace(iterates=iterates * factor, exposures=exposures / factor)

    def _gaps_to_refit(self) -> float:
        """At least; breaks put off a periodic one."""
        length, given, gaps = self._regime_length, self.settings, self.shape.gaps_left(self.window.total)
        if isinstance(self.family, ErlangFamily):  # its steps are EM's already
            return gaps
        if given.refit_every:
            shortest = shortest_refit(self.block, given.window)
            gaps = min(gaps, max(given.refit_every - (self.events - self.refitted), shortest - length))
        return min(gaps, self.regime.refit_at - length) if self.regime.refit_at else gaps

    def _schedule_refit(self) -> None:
        self.fits, self.refitted = self.fits + 1, self.events
        self.regime = self.regime.refitted(self.window.total, self.settings.window, self.trusts_start)

    def _refit(self) -> bool:
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        is_due = self.shape.gaps_left(self.window.total) <= 0
        if (has_changed := is_due and self._choose_shape()) or isinstance(self.family, ErlangFamily):
            self._schedule_refit()
            return has_changed
        events = self.window.last(min(self._regime_length, self.settings.memory or self._regime_length))
        window, current = (
            likelihood_of(self.family, self.as_cut(self.family, align(self.family, events)[0])),
            self.estimator.iterates[0],
        )
        self._schedule_refit()
        if window.steps < _FEWEST_GAPS or not window.elapsed > 0:
            return False
        at = window.evaluate(current)
        # A fixed memory is kept to by the recursion; only a poor optimum is worth leaving it for.
        memory = math.inf if self.settings.memory else self.estimator.longest_memory
        if self.trusts_start:
            near = self._fit_near_start(window, current)
            is_first = not self.estimator.information.size
            is_whole = is_first or holds_all(window, memory)
            if near and (is_whole or near.statistics.loglik > at.loglik + required_gain(window, memory)):
                self._continue_from(near, window.steps)
                return True
            return False
        known = (
            [lift_vanishing_rates(self.family, current, at.exposure)]
            if math.isfinite(at.loglik)
            else [current]
        )
        to_beat, seed = at.loglik + required_gain(window, memory), (self.settings.seed, self.fits)
        is_settled = not holds_all(window, memory) and math.isfinite(at.loglik)
        is_settled = is_settled and seems_best(
            window, Candidate(current, at, self.estimator.information), seed
        )
        candidate = None if is_settled else fit_window(window, known, seed, to_beat)
        if candidate and not has_plausible_rate(window, candidate.rates):
            candidate = None
        if candidate:
            self._continue_from(candidate, window.steps)
            current, at = candidate.rates, candidate.statistics
        reordered = self._reorder(window, current, at.loglik)
        return self._leave_boundary(window) or reordered or candidate is not None

    def _choose_shape(self) -> bool:
        """Returns whether the model is new."""
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        events, rates = self.window.last(self.window.total - self.shape.since), self.estimator.iterates[0]
        self.shape = self.shape.after_choice(self.window.total, self.settings)
        is_enough = np.count_nonzero(informative(events)) >= _FEWEST_GAPS and np.nansum(events.gaps) > 0
        if found := is_enough and best_shape(events, self.family, rates, self.settings, self.fits):
            self.family, self.phase_order = found[0], PhaseOrder(were_alike=True)
            self._continue_from(found[1], len(events))
        return bool(found)

    def _fit_near_start(self, window: Likelihood, rates: Floats) -> Candidate | None:
        assert self.settings.init is not None
        return fit_near_start(window, rates, window.family.rates_of(self.settings.init))

    def _leave_boundary(self, window: Likelihood) -> bool:
        """After the last fit to the whole regime, leave no rate too small for the steps to move."""
        assert self.family is not None
        estimator, is_last = self.estimator, self._regime_length >= self.settings.window
        if (
            not is_last
            or not isinstance(estimator, Scaled)
            or self.settings.memory
            or isinstance(self.family, ErlangFamily)
        ):
            return False
        if not holds_all(window, estimator.longest_memory):
            return False
        if window.family is not self.family:
            window = likelihood_of(self.family, window.events)
        if candidate := away_from_zero(window, estimator.iterates[0]):
            self._continue_from(candidate, window.steps)
        return candidate is not None

    def _reorder(self, window: Likelihood, rates: Floats, loglik: float) -> bool:
        """With `auto`, move to a clearly better order. Only a full window can show that a phase is spare."""
        given = self.settings
        if not self._chooses_order:
            return False
        full = self._regime_length >= given.window
        found = other_order(window, rates, loglik, (given.seed, self.fits), given.max_phases, full)
        if found is not None:
            self.family, self.phase_order = found[0], self.phase_order._replace(last_distinct=None)
            self._continue_from(found[1], window.steps)
        return found is not None

    def _continue_from(self, candidate: Candidate, events: int) -> None:
        self.cusums = Cusums()
        if self.settings.estimator == "plain":
            filters = np.array([candidate.statistics.filter] * 2)
            self.estimator = Plain(candidate.rates, candidate.rates, filters)
        else:
            self.estimator = Scaled.start(*candidate, events, self.block, self.settings.memory)


def _as_if_longer(candidate: Candidate, factor: float) -> Candidate:
    at = candidate.statistics
    return candidate._replace(statistics=at._replace(jumps=at.jumps * factor, exposure=at.exposure * factor))


def possible_likelihood(
    family: Family, events: Events, rates: Floats, start: Floats | None, tally: Counter[str]
) -> Likelihood:
    likelihood = with_impossible_gaps_as_breaks(family, events, rates, start)
    tally.update(dict.fromkeys(("forbidden_jump", "break"), len(events) - likelihood.steps))
    return likelihood
