"""One stream's model from block to block: bootstrap, recursion, changes and refits."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.analysis.moments import gap_statistics
from streamfit.estimation.batch.starts import lift_vanishing_rates
from streamfit.estimation.families import family_of
from streamfit.estimation.online.plain import Gains, Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.operations import between, detached, informative
from streamfit.events.record import Bursts, Events, as_bursts, extent_of
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import align, likelihood_class, likelihood_of, with_impossible_gaps_as_breaks
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family
from streamfit.model.kinds import Kind
from streamfit.support.arrays import Floats
from streamfit.tracking.bursts import as_recorded, stream_vectors
from streamfit.tracking.changes.rate_shifts import GROUP
from streamfit.tracking.changes.regimes import Alarm, Cusums, Regime, shortest_refit
from streamfit.tracking.changes.stray_counts import have_strayed
from streamfit.tracking.learning.phase_order import PhaseOrder
from streamfit.tracking.learning.refit import (
    Candidate,
    away_from_zero,
    family_for,
    fit_if_unchanged,
    fit_near_start,
    fit_window,
    has_plausible_rate,
    holds_all,
    other_order,
    required_gain,
    seems_best,
)
from streamfit.tracking.learning.scores import Scores
from streamfit.tracking.learning.start import EVENTS_A_RATE, NearStart
from streamfit.tracking.learning.steps import Steps, take_steps
from streamfit.tracking.learning.window import Window
from streamfit.tracking.settings import TrackerSettings

Timer = Callable[[], AbstractContextManager[object]]

# The first block is short, so that a model comes soon.
_FIRST_GAPS, _FIRST_COUNTS = 100, 30
# No rate can be fitted to fewer.
_FEWEST_GAPS = 2
# A model has been biased once it has missed more than this many events, and this share of its regime.
_HARMLESS_EVENTS, _HARMLESS_LOSS = 10, 0.005
# Counts that have strayed from the model are fitted on this many blocks.
_STRAY_BLOCKS = 2


@dataclass
class Learner:
    """Its fields are replaced, never changed in place, so a shallow `copy` of it lasts."""

    settings: TrackerSettings
    kind: Kind
    block: int  # gaps in a block
    family: Family | None = None
    estimator: Scaled | Plain | None = None
    window: Window = field(default_factory=Window)
    scores: Scores = field(default_factory=Scores)
    cusums: Cusums = field(default_factory=Cusums)
    regime: Regime = field(default_factory=Regime)
    phase_order: PhaseOrder = field(default_factory=PhaseOrder)
    events: int = 0
    refitted: int = 0  # `events` at the last refit
    fits: int = 0  # so far; it seeds the starts of the next
    trusts_start: bool = False  # whether the model began at a scheme's given rates; see `start`

    def copy(self) -> "Learner":
        """It is needed for every block, and `copy.copy` is several times slower."""
        twin = object.__new__(Learner)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def next_block_length(self, counts: bool) -> int:
        if self.estimator is None and not self._starts_at_init:
            return _FIRST_COUNTS if counts else _FIRST_GAPS
        length = self.block - self.window.total % self.block
        return min(length, self.regime.afresh_at - self._regime_length) if self.regime.afresh_at else length

    def forget_before_shift(self, since: int, open_gaps: int) -> None:
        """The rate shifted `since` gaps before the end of the open block, which must be absorbed next."""
        self.regime = Regime(max(self.window.total + open_gaps - since, 0), afresh_at=since)

    def forget_if_thinned(self, late: int, open_gaps: int) -> bool:
        """These events never reached the model. If that has biased it, start again after the open block."""
        self.regime = self.regime._replace(unseen=self.regime.unseen + late)
        is_biased = self.regime.unseen > max(_HARMLESS_EVENTS, _HARMLESS_LOSS * self._regime_length)
        if is_biased := is_biased and isinstance(self.estimator, Scaled):
            self.regime = Regime(self.window.total + open_gaps, afresh_at=_FIRST_GAPS)
        return is_biased

    def takes_whole(self, block: Events) -> bool:
        """Whether a plain step is sure to absorb every observed gap of this block."""
        return self.estimator is not None and self.settings.init is None and not self._outgrown_by(block)

    def absorb(self, block: Events, tally: Counter[str], timer: Timer, closed: bool = True) -> str | None:
        """Learn a block, and say why the model is new; None while there is none.

        A block that is not `closed` is only a preview: it takes a step, but leads to no refit.
        """
        if self.estimator is None and self._starts_at_init:
            assert self.settings.init is not None
            self.family = family_of(self.settings.init)
            self.estimator = self._plain(self.family.rates_of(self.settings.init))
        before = self.estimator
        if before is None or self._outgrown_by(block):
            self._remember(block)
            with timer():
                return self.bootstrap(tally)
        self._remember(self._step(block, tally))
        if isinstance(before, Plain) or not closed:
            return "step"
        if self.regime.afresh_at:
            return self._fit_afresh(tally, timer)
        assert self.family is not None
        assert self.estimator is not None
        if not self.settings.memory and have_strayed(self.family, self.estimator.rates, block):
            return self._follow_stray_counts(before.leader, tally, timer)
        if self.trusts_start and not before.information.size:
            self.cusums = Cusums()  # a start that proves wrong is no change in the stream
        return self._review(before.leader, tally, timer)

    def absorb_blocks(
        self, events: Events, edges: Sequence[int], tally: Counter[str], timer: Timer
    ) -> tuple[str | None, Steps | None]:
        """Learn the first block between these edges, or if there are `Steps`, as many as those have.

        Says why the model is new after the last of them. After any other, it has only taken a step.
        """
        if (steps := self._take_steps(events, edges)) is None:
            return self.absorb(between(events, edges[0], edges[1]), tally, timer), None
        self.follow(steps, len(steps.blocks))
        return self._review(steps.leader_after(len(steps.blocks) - 1), tally, timer), steps

    def follow(self, steps: Steps, blocks: int) -> None:
        """Go on to where the first of these steps lead."""
        self.estimator, self.cusums = steps.state_after(blocks)
        scores, self.scores = self.scores, self.scores.added(steps.scored[:blocks], self.block)
        self.window = self.window.extended(steps.blocks[:blocks], self.settings.window)
        self.events += self.scores.gaps - scores.gaps

    def _take_steps(self, events: Events, edges: Sequence[int]) -> Steps | None:
        family, estimator = self.family, self.estimator
        if family is None or not isinstance(estimator, Scaled) or self.trusts_start or self.regime.afresh_at:
            return None
        if (
            max(family.phases) > 2
            or likelihood_class(family, self.as_cut(family, events)) is not TimedLikelihood
        ):
            return None
        edges = edges[: bisect_left(edges, edges[0] + self._gaps_to_refit(), 1) + 1]
        aligned, forbidden = align(family, between(events, edges[0], edges[-1]))
        if forbidden is not None or (passes := TimedLikelihood(family, aligned).passes) is None:
            return None
        own_edges = [edge - edges[0] for edge in edges]
        return take_steps(estimator, self.cusums, passes, between(events, edges[0], edges[-1]), own_edges)

    def _review(self, last_leader: int, tally: Counter[str], timer: Timer) -> str:
        """After a step: restart or refit if that is due."""
        if self.trusts_start and self._alarm_was_false(timer):
            tally["refit_adopted"] += 1
            return "refit"
        if (alarm := self.cusums.alarm()) and self._restart(alarm, unforeseen=last_leader == 0):
            self._keep_phase_order()
            tally["change"] += 1
            return "change"
        return "step" if self._gaps_to_refit() > 0 else self._timed_refit(tally, timer)

    def _follow_stray_counts(self, last_leader: int, tally: Counter[str], timer: Timer) -> str:
        assert isinstance(self.estimator, Scaled)
        alarm = Alarm(len(self.estimator.iterates) - 1, math.inf, _STRAY_BLOCKS * self.block)
        is_news, reason = self._restart(alarm, unforeseen=last_leader == 0), self._timed_refit(tally, timer)
        tally["change"] += is_news
        return "change" if is_news else reason

    def _timed_refit(self, tally: Counter[str], timer: Timer) -> str:
        with timer():
            adopted = self._refit()
        self._keep_phase_order()
        tally["refit_adopted" if adopted else "refit_rejected"] += 1
        return "refit" if adopted else "step"

    def bootstrap(self, tally: Counter[str]) -> str | None:
        """Fit afresh on the window, if it holds enough."""
        events, init = self.window.last(self._regime_length), self.settings.init
        if np.count_nonzero(informative(events)) < _FEWEST_GAPS or not np.nansum(events.gaps) > 0:
            return None
        if (family := family_for(events, self.kind, self.settings, self.family)) is None:
            return None
        known = [] if init is None else [family.rates_of(init)]
        if self.family is not None and self.estimator is not None:
            known = [family.embed(self.family.model(self.estimator.rates))]
        probe = known[0] if known else np.full(family.size, len(events) / np.nansum(events.gaps))
        window = _possible(family, self.as_cut(family, events), probe, None, tally)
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
        self._reorder(window, candidate.rates, candidate.statistics.loglik)
        self._schedule_refit()
        self._leave_boundary(window)
        return reason

    @property
    def order_is_allowed(self) -> bool:
        """False if `auto` has chosen more phases than the settings now allow."""
        given = self.settings
        is_chosen = given.phases == "auto" and given.init is None
        return not is_chosen or self.family is None or max(self.family.phases) <= given.max_phases

    @property
    def _starts_at_init(self) -> bool:
        return self.settings.estimator == "plain" and self.settings.init is not None

    @property
    def _regime_length(self) -> int:
        return self.window.total - self.regime.began

    def _outgrown_by(self, block: Events) -> bool:
        """Whether the block shows a label or batch size that the model should now learn."""
        assert self.family is not None
        return self.settings.init is None and align(self.family, block)[1] is not None

    def as_cut(self, family: Family, events: Events) -> Events:
        """The events as their likelihood is to take them: sampled, in sweeps, or as bursts."""
        given = self.settings
        takes_chs = stream_vectors(given, family.labels, events.dead_time)[0]
        bursts = Bursts(float(given.critical_time), given.shut_state) if takes_chs else None
        return as_bursts(as_recorded(events, given), bursts)

    def _remember(self, block: Events) -> None:
        self.window = self.window.extended([detached(block)], self.settings.window)
        self.events += len(block)

    def _step(self, block: Events, tally: Counter[str]) -> Events:
        """Score the block and learn it. Returns it with a break for each gap that could not be learned."""
        assert self.family is not None
        assert self.estimator is not None
        aligned, forbidden = align(self.family, block)
        scored = likelihood_of(self.family, self.as_cut(self.family, aligned))
        if self.trusts_start and self.settings.init is not None:
            share = scored.steps / (scored.steps + self.estimator.memory)
            scored = NearStart(scored, self.family.rates_of(self.settings.init), share)
        estimator, loglik, advantages = self.estimator.step(scored)
        if forbidden is not None or loglik == -math.inf:
            cut = self.as_cut(self.family, block)
            scored = _possible(self.family, cut, self.estimator.rates, self.estimator.filter, tally)
            estimator, loglik, advantages = self.estimator.step(scored)
            block = replace(block, gaps=scored.events.gaps)
        if self.trusts_start and isinstance(estimator, Scaled):
            # A short memory holds too few events for a scheme's many rates, so it only raises alarms.
            estimator = estimator._replace(leader=0)
        self.estimator, self.scores = estimator, self.scores.added([(loglik, scored.steps)], self.block)
        if advantages:
            self.cusums = self.cusums.added(advantages, scored.steps)
        return block

    def _alarm_was_false(self, timer: Timer) -> bool:
        """A scheme's likelihood has long ridges, on which a short memory can win with nothing changed."""
        if (alarm := self.cusums.alarm()) is None:
            return False
        assert self.family is not None
        assert self.settings.init is not None
        assert isinstance(self.estimator, Scaled)
        events = self.as_cut(self.family, align(self.family, self.window.last(self._regime_length))[0])
        window, (old, new) = likelihood_of(self.family, events), self.estimator.iterates[[0, alarm.iterate]]
        with timer():
            whole = fit_if_unchanged(window, alarm.events, old, new, self.family.rates_of(self.settings.init))
        if whole:
            self._continue_from(whole, window.steps)
        return whole is not None

    def _restart(self, alarm: Alarm, unforeseen: bool) -> bool:
        """Restart the long memory from the shorter one that is far ahead, and say whether that is news."""
        assert isinstance(self.estimator, Scaled)
        self.estimator, self.cusums = self.estimator.restarted(alarm.iterate), Cusums()
        self.regime, is_news = self.regime.ended(
            self.window.total, alarm, unforeseen, self.block, self.settings.window
        )
        return is_news

    def _fit_afresh(self, tally: Counter[str], timer: Timer) -> str:
        """Fit the regime alone if that is due, and again for each few gaps up to a first block."""
        length = self._regime_length
        if length < self.regime.afresh_at:
            return "step"
        self.regime = self.regime._replace(afresh_at=length + GROUP if length < _FIRST_GAPS else 0)
        self._match_mean_gap()
        with timer():
            reason = self.bootstrap(tally)
        # With so few events the best fit may lean on a phase that they hardly show.
        self._match_mean_gap()
        self.scores = self.scores._replace(recent=())
        return reason or "step"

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

    def _keep_phase_order(self) -> None:
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        self.phase_order, self.estimator = self.phase_order.kept(self.family, self.estimator)

    def _gaps_to_refit(self) -> float:
        """At least; breaks put off a periodic one."""
        length, given, gaps = self._regime_length, self.settings, math.inf
        if given.refit_every:
            shortest = shortest_refit(self.block, given.window)
            gaps = max(given.refit_every - (self.events - self.refitted), shortest - length)
        return min(gaps, self.regime.refit_at - length) if self.regime.refit_at else gaps

    def _schedule_refit(self) -> None:
        self.fits, self.refitted = self.fits + 1, self.events
        self.regime = self.regime.refitted(self.window.total, self.settings.window, self.trusts_start)

    def _refit(self) -> bool:
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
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

    def _fit_near_start(self, window: Likelihood, rates: Floats) -> Candidate | None:
        assert self.settings.init is not None
        return fit_near_start(window, rates, window.family.rates_of(self.settings.init))

    def _leave_boundary(self, window: Likelihood) -> bool:
        """After the last fit to the whole regime, leave no rate too small for the steps to move."""
        assert self.family is not None
        estimator, is_last = self.estimator, self._regime_length >= self.settings.window
        if not is_last or not isinstance(estimator, Scaled) or self.settings.memory:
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
        if given.phases != "auto" or given.init is not None:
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
            self.estimator = self._plain(candidate.rates)._replace(filters=filters)
        else:
            self.estimator = Scaled.start(*candidate, events, self.block, self.settings.memory)

    def _plain(self, rates: Floats) -> Plain:
        return Plain(plain_gains(self.settings), rates, rates)


def plain_gains(given: TrackerSettings) -> Gains:
    return Gains(given.gain, given.gain_decay, given.min_rate, given.max_rate, given.average)


def _as_if_longer(candidate: Candidate, factor: float) -> Candidate:
    at = candidate.statistics
    return candidate._replace(statistics=at._replace(jumps=at.jumps * factor, exposure=at.exposure * factor))


def _possible(
    family: Family, events: Events, rates: Floats, start: Floats | None, tally: Counter[str]
) -> Likelihood:
    likelihood = with_impossible_gaps_as_breaks(family, events, rates, start)
    tally.update(dict.fromkeys(("forbidden_jump", "break"), len(events) - likelihood.steps))
    return likelihood
