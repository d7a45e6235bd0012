"""One stream's model from block to block: the recursion, and when to restart or refit it."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from streamfit.estimation.families import family_of
from streamfit.estimation.online.plain import Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.operations import between, detached
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, likelihood_class, likelihood_of
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.tracking.changes.rate_shifts import GROUP
from streamfit.tracking.changes.regimes import Alarm, Cusums, Regime
from streamfit.tracking.changes.stray_counts import have_strayed
from streamfit.tracking.learning.fitter import WindowFitter, possible_likelihood
from streamfit.tracking.learning.refit import fit_if_unchanged
from streamfit.tracking.learning.start import NearStart
from streamfit.tracking.learning.steps import Steps, take_steps

Timer = Callable[[], AbstractContextManager[object]]

# The first block is short, so that a model comes soon.
_FIRST_GAPS, _FIRST_COUNTS = 100, 30
# A model has been biased once it has missed more than this many events, and this share of its regime.
_HARMLESS_EVENTS, _HARMLESS_LOSS = 10, 0.005
# Counts that have strayed from the model are fitted on this many blocks.
_STRAY_BLOCKS = 2


class Learner(WindowFitter):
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
        blocks = between(events, edges[0], edges[-1])
        aligned, forbidden = align(family, blocks)
        if forbidden is not None:
            return None
        passes = TimedLikelihood(family, aligned).compiled_passes()
        own_edges = [edge - edges[0] for edge in edges]
        return take_steps(estimator, self.cusums, passes, blocks, own_edges)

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

    @property
    def _starts_at_init(self) -> bool:
        return self.settings.estimator == "plain" and self.settings.init is not None

    def _outgrown_by(self, block: Events) -> bool:
        """Whether the block shows a label or batch size that the model should now learn."""
        assert self.family is not None
        return self.settings.init is None and align(self.family, block)[1] is not None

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
            scored = possible_likelihood(self.family, cut, self.estimator.rates, self.estimator.filter, tally)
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

    def _keep_phase_order(self) -> None:
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        self.phase_order, self.estimator = self.phase_order.kept(self.family, self.estimator)
