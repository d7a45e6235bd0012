"""One stream's model from block to block: the recursion, and when to restart or refit it."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamfit.estimation.families import family_of
from streamfit.estimation.online.plain import Gains, Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.operations import between, detached, informative
from streamfit.events.record import Events
from streamfit.likelihood.base import NO_PASSES, Likelihood
from streamfit.likelihood.choice import align, likelihood_class, likelihood_of
from streamfit.likelihood.timed.erlang import ErlangLikelihood
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family
from streamfit.support.arrays import Floats
from streamfit.tracking.changes.rate_shifts import GROUP
from streamfit.tracking.changes.recovery import CHECKED_BLOCKS, Recovery, has_wrong_rate
from streamfit.tracking.changes.regimes import Alarm, Cusums, Regime
from streamfit.tracking.changes.stray_counts import have_strayed
from streamfit.tracking.changes.suspects import Suspect, scored_block
from streamfit.tracking.component import Timer
from streamfit.tracking.learning.fitter import WindowFitter, possible_likelihood
from streamfit.tracking.learning.refit import fit_if_unchanged
from streamfit.tracking.learning.start import NearStart
from streamfit.tracking.learning.steps import Steps, take_steps

# The first block is short, so that a model comes soon.
_FIRST_GAPS, _FIRST_COUNTS = 100, 30
# A model has been biased once it has missed more than this many events, and this share of its regime.
_HARMLESS_EVENTS, _HARMLESS_LOSS = 10, 0.005
# Counts that have strayed from the model are fitted on this many blocks.
_STRAY_BLOCKS = 2
# The likelihoods that may have a compiled pass. Others cost too much to build just to ask.
_COMPILED = TimedLikelihood, ErlangLikelihood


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

    @property
    def is_early(self) -> bool:
        """Whether the stream has yet to fill its first block."""
        counts = bool(self.window.parts) and self.window.parts[0].form == "counts"
        return self.window.total < (_FIRST_COUNTS if counts else _FIRST_GAPS)

    def forget_before_shift(self, since: int, open_gaps: int) -> None:
        """The rate shifted `since` gaps before the end of the open block, which must be absorbed next."""
        self.regime = Regime(max(self.window.total + open_gaps - since, 0), afresh_at=since)

    def forget_if_thinned(self, late: int, open_gaps: int, unharmed: int = 0) -> bool:
        """These events never reached the model. If that has biased it, keep only the last `unharmed` gaps."""
        self.regime = self.regime._replace(unseen=self.regime.unseen + late)
        self.recovery = Recovery.after_fault(self.window.total + open_gaps, self.block)
        is_biased = self.regime.unseen > max(_HARMLESS_EVENTS, _HARMLESS_LOSS * self._regime_length)
        if is_biased := is_biased and isinstance(self.estimator, Scaled):
            kept = max(min(unharmed, self._regime_length + open_gaps), 0)
            self.regime = Regime(self.window.total + open_gaps - kept, afresh_at=max(kept, _FIRST_GAPS))
        return is_biased

    def takes_whole(self, block: Events) -> bool:
        """Whether a plain step is sure to absorb every observed gap of this block."""
        return self.estimator is not None and self.settings.init is None and not self._outgrown_by(block)

    def absorb(
        self, events: Events, edges: Sequence[int], tally: Counter[str], timer: Timer, closed: bool = True
    ) -> tuple[str | None, Steps | None]:
        """Learn the first block between these edges, or if there are `Steps`, as many as those have.

        Says why the model is new after the last, or None while there is none; the others only took a step.
        A block that is not `closed` takes its step, but leads to no refit.
        """
        if self.estimator is None and self._starts_at_init:
            assert self.settings.init is not None
            self.family = family_of(self.settings.init)
            self.estimator = Plain(rates := self.family.rates_of(self.settings.init), rates)
        family, before, first = self.family, self.estimator, between(events, edges[0], edges[1])
        if family is None or before is None or self._outgrown_by(first):
            self._remember(first)
            with timer():
                return self.bootstrap(tally), None
        if isinstance(before, Plain):
            self._take_plain_step(family, before, first, tally)
            return "step", None
        steps = self._take_steps(family, before, events, edges, tally)
        self._follow(steps, len(steps.blocks))
        assert isinstance(self.estimator, Scaled)
        if self.trusts_start:
            # A short memory holds too few events for a scheme's many rates, so it only raises alarms.
            self.estimator = self.estimator._replace(leader=0)
        if not closed:
            return "step", steps
        self._watch_recovery(family, steps.blocks[-1])
        if self.regime.afresh_at:
            return self._fit_afresh(tally, timer), steps
        if not self.settings.memory and have_strayed(family, self.estimator.rates, first):
            return self._follow_stray_counts(before.leader, tally, timer), steps
        if self.trusts_start and not before.information.size:
            self.cusums = Cusums()  # a start that proves wrong is no change in the stream
        return self._review(steps.leader_after(len(steps.blocks) - 1), tally, timer), steps

    def after(self, steps: Steps | None, blocks: int) -> "Learner":
        """A copy that has gone on to where the first of these steps lead."""
        learner = self.copy()
        if steps and blocks:
            learner._follow(steps, blocks)
        return learner

    def _follow(self, steps: Steps, blocks: int) -> None:
        self.estimator, self.cusums = steps.state_after(blocks)
        scores, self.scores = self.scores, self.scores.added(steps.scored[:blocks], self.block)
        self.window = self.window.extended(steps.blocks[:blocks], self.settings.window)
        self.events += self.scores.gaps - scores.gaps

    def _take_steps(
        self, family: Family, estimator: Scaled, events: Events, edges: Sequence[int], tally: Counter[str]
    ) -> Steps:
        """Up to the first block after which a rule of `absorb` may apply."""
        is_judged_singly = self.trusts_start or self.regime.afresh_at or events.form == "counts"
        gaps = min([self._gaps_to_refit(), *(each.due - self.window.total for each in self.regime.suspects)])
        gaps = min(gaps, self.recovery.due - self.window.total) if self.recovery.due else gaps
        if len(events) < len(events.gaps) and not family.labels:  # up to the first break
            gaps = min(gaps, int(np.append(np.isnan(events.gaps[edges[0] : edges[-1]]), True).argmax()) + 1)
        count = 1 if is_judged_singly else bisect_left(edges, edges[0] + gaps, 1)
        blocks = between(events, edges[0], edges[: count + 1][-1])
        edges = [edge - edges[0] for edge in edges[: count + 1]]
        aligned, forbidden = align(family, blocks)
        passes = NO_PASSES
        if forbidden is not None:
            edges = edges[: max(bisect_right(edges, forbidden.argmax()), 2)]
        elif (
            not self.trusts_start
            and likelihood_class(family, cut := self.as_cut(family, aligned)) in _COMPILED
        ):
            passes = likelihood_of(family, cut).compiled_passes()
        return take_steps(
            estimator, self.cusums, blocks, edges, passes, partial(self._evaluate, family, tally)
        )

    def _evaluate(
        self, family: Family, tally: Counter[str], block: Events, estimator: Scaled
    ) -> tuple[Floats, Likelihood]:
        aligned, forbidden = align(family, block)
        scored = likelihood_of(family, self.as_cut(family, aligned))
        if self.trusts_start and self.settings.init is not None:
            share = scored.steps / (scored.steps + estimator.memory)
            scored = NearStart(scored, family.rates_of(self.settings.init), share)
        found = scored.evaluate_each(estimator.iterates, estimator.filters)
        if forbidden is not None or not math.isfinite(found[estimator.leader, 0]):
            scored = possible_likelihood(
                family, self.as_cut(family, block), estimator.rates, estimator.filter, tally
            )
            found = scored.evaluate_each(estimator.iterates, estimator.filters)
        return found, scored

    def _take_plain_step(self, family: Family, estimator: Plain, block: Events, tally: Counter[str]) -> None:
        given = self.settings
        scored = possible_likelihood(
            family, self.as_cut(family, block), estimator.rates, estimator.filter, tally
        )
        gains = Gains(given.gain, given.gain_decay, given.min_rate, given.max_rate, given.average)
        self.estimator, loglik = estimator.step(scored, gains)
        self.scores = self.scores.added([(loglik, scored.steps)], self.block)
        self._remember(replace(block, gaps=scored.events.gaps))

    def _watch_recovery(self, family: Family, block: Events) -> None:
        """After this block. If a fault has left the rate wrong, the last blocks are fitted afresh."""
        total, length = self.window.total, CHECKED_BLOCKS * self.block
        if family.labels or self.settings.memory or self.settings.init is not None:
            self.recovery = Recovery()
        elif len(block) < len(block.gaps) or (block.form == "counts" and not informative(block).all()):
            self.recovery = Recovery.after_fault(total, self.block)
        elif 0 < self.recovery.due <= total:
            assert self.estimator is not None
            self.recovery = self.recovery.after_check(total, self.block)
            if has_wrong_rate(family.model(self.estimator.rates), self.window.last(length)):
                self.regime = Regime(max(total - length, 0), afresh_at=min(length, total))

    def _review(self, last_leader: int, tally: Counter[str], timer: Timer) -> str:
        """After a step: restart or refit if that is due."""
        if self.trusts_start and self._alarm_was_false(timer):
            tally["refit_adopted"] += 1
            return "refit"
        alarm = self.cusums.alarm()
        if (alarm and self._answer(alarm, unforeseen=last_leader == 0)) or self._confirms_suspect():
            self.regime = self.regime.announced()
            self._keep_phase_order()
            tally["change"] += 1
            return "change"
        return "step" if self._gaps_to_refit() > 0 else self._timed_refit(tally, timer)

    def _answer(self, alarm: Alarm, unforeseen: bool) -> bool:
        """Restart, and say whether that is surely a change. If it only may be, it becomes a suspect."""
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        before, rates, total = self.regime, self.estimator.iterates[0].copy(), self.window.total
        is_calm = before.is_calm(total, self.block)
        if self._restart(alarm, unforeseen) and not is_calm:
            suspect = Suspect(
                began=self.regime.began,
                family=self.family,
                rates=rates,
                fitted_blocks=(self.regime.began - before.began) / self._scored_block,
                is_first=not before.unchanged and not self.regime.unsettled,
                scored_to=max(before.began - before.unchanged, total - self.window.held),
                scores=np.empty((0, len(rates))),
            )
            self.regime = self.regime._replace(suspects=(*self.regime.suspects, suspect))
        return is_calm

    def _confirms_suspect(self) -> bool:
        """Judge the suspects that are due, and keep those that stay open."""
        kept, total = [], self.window.total
        for suspect in self.regime.suspects:
            if total < suspect.due or total <= suspect.scored_to:
                kept.append(suspect)
                continue
            events = align(suspect.family, self.window.last(total - suspect.scored_to))[0]
            judged = suspect.extended(self.as_cut(suspect.family, events), total, self._scored_block)
            if (verdict := judged.verdict(self._scored_block)) is None:
                kept.append(judged)
            elif verdict:
                return True
        self.regime = self.regime._replace(suspects=tuple(kept))
        return False

    @property
    def _scored_block(self) -> int:
        return scored_block(self.block, self.settings.window)

    def _follow_stray_counts(self, last_leader: int, tally: Counter[str], timer: Timer) -> str:
        assert isinstance(self.estimator, Scaled)
        alarm = Alarm(len(self.estimator.iterates) - 1, math.inf, _STRAY_BLOCKS * self.block)
        is_news, reason = self._restart(alarm, unforeseen=last_leader == 0), self._timed_refit(tally, timer)
        tally["change"] += is_news
        self.regime = self.regime.announced() if is_news else self.regime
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
        return (
            block.marks is not None
            and self.settings.init is None
            and align(self.family, block)[1] is not None
        )

    def _remember(self, block: Events) -> None:
        self.window = self.window.extended([detached(block)], self.settings.window)
        self.events += len(block)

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
        """Restart the long memory from the shorter one that is far ahead, and say if that may be news."""
        assert isinstance(self.estimator, Scaled)
        self.estimator, self.cusums = self.estimator.restarted(alarm.iterate), Cusums()
        self.regime, is_news = self.regime.ended(
            self.window.total, alarm, unforeseen, self.block, self.settings.window
        )
        self.shape = self.shape.after_change(self.regime.began, self.settings.window)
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
