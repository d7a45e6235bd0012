"""One stream's model from block to block: bootstrap, recursion, changes and refits."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from streamfit.errors import InputError
from streamfit.estimation.matching import distinct_phases, phase_order, rate_order
from streamfit.estimation.plain import Gains, Plain
from streamfit.estimation.recursive import LEAD, LEAD_EVENTS, MEMORY, Scaled
from streamfit.estimation.starts import revive
from streamfit.estimation.structure import choose_family, family_of, parse_phases
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import align, first_impossible, likelihood_of
from streamfit.model.arrays import Floats
from streamfit.model.events import Events
from streamfit.model.family import Family
from streamfit.tracking.refit import Candidate, fit_window, other_order, required_gain
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.window import Window

Timer = Callable[[], AbstractContextManager[object]]

FIRST_BLOCK = 100
FIRST_COUNTS = 30
FEWEST_GAPS = 2
# A shorter memory's lead, in log-likelihood, that shows a change. A still stream reaches it with
# probability below e^-11 a block.
_ALARM = 11.0
# After a lead this large the recursion would be slow to arrive, so a refit follows the next block.
_UPHEAVAL = 100.0
# On restless traffic the long memory restarts all the time. A restart is announced only after this many
# blocks without one, or when it comes as a surprise to the model that was published.
_SETTLED_BLOCKS = 20
# A switching rate says something about its phase once it rests on this many jumps.
_TELLING_JUMPS = 15
# The recent figures of an update cover this many events.
_RECENT_EVENTS = 4000


@dataclass
class Learner:
    """Its fields are replaced, never changed in place, so a shallow copy is a lasting picture of it."""

    settings: TrackerSettings
    kind: str
    family: Family | None = None
    estimator: Scaled | Plain | None = None
    window: Window = Window()  # noqa: RUF009 (immutable)
    events: int = 0
    loglik: float = 0.0
    scored: int = 0
    recent: tuple[tuple[float, int], ...] = ()  # (log-likelihood, gaps) of the latest blocks
    regime: int = 0  # gaps since the last change
    restless: int = 0  # changes in a row that came before the stream had settled
    refit_at: int = 0  # the length of the regime at which the next refit is due
    refitted: int = 0  # `events` at the last refit
    fits: int = 0
    landmark: Floats | None = None  # the rates when the phases could last be told apart
    confused: bool = False  # whether they have been alike since

    def __copy__(self) -> "Learner":
        picture = object.__new__(
            Learner
        )  # several times quicker than the general way, and needed every block
        picture.__dict__.update(self.__dict__)
        return picture

    def wanted(self, counts: bool = False) -> int:
        """The length of the next block. The first is short, so that a model comes soon."""
        block = self.settings.block_events
        if self.estimator is None and not self._starts_at_init:
            return FIRST_COUNTS if counts else FIRST_BLOCK
        return block - self.window.total % block

    def takes_whole(self, block: Events) -> bool:
        """Whether a plain step is sure to absorb every observed gap of this block."""
        if self.family is None or self.estimator is None:
            return False
        return self.settings.init is None and not self._outgrown_by(block)

    def absorb(
        self, block: Events, tally: Counter[str], timer: Timer | None = None, closed: bool = True
    ) -> str | None:
        """Learn a block, and say why the model is new; None while there is none.

        A block that is not `closed` is only a preview: it takes a step, but leads to no refit.
        """
        if self.estimator is None and self._starts_at_init:
            assert self.settings.init is not None
            self.family = family_of(self.settings.init)
            self.estimator = self._plain(self.family.rates_of(self.settings.init))
        if self.family is None or self.estimator is None or self._outgrown_by(block):
            self._remember(block)
            with (timer or nullcontext)():
                return self.bootstrap(tally)
        led = self.estimator.leader if isinstance(self.estimator, Scaled) else 0
        block = self._step(block, tally)
        self._remember(block)
        if isinstance(self.estimator, Plain) or not closed:
            return "step"
        if self._changed(led):
            self._keep_identities()
            tally["change"] += 1
            return "change"
        overdue = (
            0 < self.settings.refit_every <= self.events - self.refitted and self.regime >= self._shortest
        )
        if overdue or 0 < self.refit_at <= self.regime:
            with (timer or nullcontext)():
                adopted = self._refit()
            self._keep_identities()
            tally["refit_adopted" if adopted else "refit_rejected"] += 1
            return "refit" if adopted else "step"
        return "step"

    def bootstrap(self, tally: Counter[str]) -> str | None:
        """Fit afresh on the window, if it holds enough."""
        events, init = self.window.last(self.regime), self.settings.init
        if len(events) < FEWEST_GAPS or not np.nansum(events.gaps) > 0:
            return None
        try:
            by_label = isinstance(self.settings.phases, dict)
            family = (
                choose_family(events, self.kind, self._phases(events), by_label)
                if init is None
                else family_of(init)
            )
        except InputError:  # one state so far
            return None
        known = [] if init is None else [family.rates_of(init)]
        if self.family is not None and self.estimator is not None:
            known = [family.embed(self.family.model(self.estimator.rates))]
        probe = known[0] if known else np.full(family.size, len(events) / np.nansum(events.gaps))
        window = _made_possible(family, events, probe, None, tally)
        if window.steps < FEWEST_GAPS or not window.elapsed > 0:
            return None
        if init is not None:
            self.window = self.window._replace(
                parts=(replace(events, gaps=window.events.gaps),), held=len(events.gaps)
            )
        candidate = fit_window(window, known, (self.settings.seed, self.fits))
        if candidate is None:
            return None
        reason = "bootstrap" if self.estimator is None else "refit"
        self.family, self.confused = family, True
        self.landmark = None if init is None else family.rates_of(init)
        self._continue_from(candidate, window.steps)
        self._reorder(window, candidate.rates, candidate.statistics.loglik)
        self._schedule_refit()
        return reason

    @property
    def _starts_at_init(self) -> bool:
        return self.settings.estimator == "plain" and self.settings.init is not None

    @property
    def _shortest(self) -> int:
        """The fewest events worth a refit."""
        return min(4 * self.settings.block_events, self.settings.window)

    def _outgrown_by(self, block: Events) -> bool:
        """Whether the block shows a label or batch size that the model should now learn."""
        assert self.family is not None
        return self.settings.init is None and align(self.family, block)[1] is not None

    def _remember(self, block: Events) -> None:
        self.window = self.window.extended(block, self.settings.window)
        self.events += len(block)
        self.regime += len(block.gaps)

    def _step(self, block: Events, tally: Counter[str]) -> Events:
        assert self.family is not None
        assert self.estimator is not None
        aligned, forbidden = align(self.family, block)
        scored = likelihood_of(self.family, aligned)
        estimator, loglik = self.estimator.step(scored)
        if forbidden is not None or loglik == -math.inf:
            scored = _made_possible(self.family, block, self.estimator.rates, self.estimator.filter, tally)
            estimator, loglik = self.estimator.step(scored)
        self.estimator = estimator
        self.loglik += loglik
        self.scored += scored.steps
        recent = self.recent
        if recent and recent[-1][1] < 100:  # tiny blocks are pooled, to keep this short
            recent, latest = (recent[:-1], (recent[-1][0] + loglik, recent[-1][1] + scored.steps))
        else:
            latest = (loglik, scored.steps)
        self.recent = (*recent[-max(_RECENT_EVENTS // max(self.settings.block_events, 100) - 1, 1) :], latest)
        return block if scored.steps == len(block) else replace(block, gaps=scored.events.gaps)

    def _changed(self, led: int) -> bool:
        """Restart the long memory if a shorter one is far ahead of it, and say whether that is news."""
        assert isinstance(self.estimator, Scaled)
        gauges = self.estimator.gauges
        winner = int(gauges[LEAD].argmax())
        if not gauges[LEAD, winner] > _ALARM:
            return False
        settled = self.regime >= _SETTLED_BLOCKS * self.settings.block_events
        sudden = gauges[LEAD_EVENTS, winner] <= 2 * self.settings.block_events and led == 0
        self.estimator = self.estimator.restarted(winner)
        self.restless = 0 if settled else self.restless + 1
        self.regime = min(int(gauges[LEAD_EVENTS, winner]), self.regime)
        wait = self._shortest << min(self.restless, 10)
        self.refit_at = min(max(wait, self.regime + self._shortest), self.settings.window)
        if gauges[LEAD, winner] > _UPHEAVAL:
            self.refit_at = self.regime + 1
        return settled or (sudden and self.restless <= 1)

    def _keep_identities(self) -> None:
        """While two phases' rates cross, the data cannot tell them apart and the recursion may swap them.
        Once they differ again, their lengths of stay say which was which."""
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        if self.family.kind != "mmpp":
            return
        rates = self.estimator.iterates[0]
        if not (distinct_phases(self.family, rates) and self.estimator.jumps.min() > _TELLING_JUMPS):
            self.confused = True
            return
        if self.confused and self.landmark is not None:
            states = phase_order(self.family, rates, self.landmark)
            if (sources := rate_order(self.family, states)) is not None:
                self.estimator = self.estimator.renumbered(states, sources)
        self.landmark, self.confused = self.estimator.iterates[0], False

    def _refit(self) -> bool:
        assert self.family is not None
        assert isinstance(self.estimator, Scaled)
        events = align(self.family, self.window.last(min(self.regime, self.settings.memory or self.regime)))[
            0
        ]
        window, current = likelihood_of(self.family, events), self.estimator.iterates[0]
        self._schedule_refit()
        if window.steps < FEWEST_GAPS or not window.elapsed > 0:
            return False
        at = window.evaluate(current)
        # A fixed memory is kept to by the recursion; only a poor optimum is worth leaving it for.
        memory = math.inf if self.settings.memory else float(self.estimator.gauges[MEMORY, 0])
        known = [revive(self.family, current, at.exposure)] if math.isfinite(at.loglik) else [current]
        candidate = fit_window(
            window, known, (self.settings.seed, self.fits), at.loglik + required_gain(window, memory)
        )
        if candidate is not None:
            self._continue_from(candidate, window.steps)
            current, at = candidate.rates, candidate.statistics
        return self._reorder(window, current, at.loglik) or candidate is not None

    def _reorder(self, window: Likelihood, rates: Floats, loglik: float) -> bool:
        """With `auto`, move to a clearly better order. Only a full window can show that a phase is spare."""
        given = self.settings
        if given.phases != "auto" or given.init is not None:
            return False
        full = self.regime >= given.window
        found = other_order(window, rates, loglik, (given.seed, self.fits), given.max_phases, full)
        if found is not None:
            self.family, self.landmark = found[0], None
            self._continue_from(found[1], window.steps)
        return found is not None

    def _phases(self, events: Events) -> int | dict[str, int]:
        """The order for a bootstrap. With `auto` it is the current one, and one phase for anything new."""
        phases = parse_phases(self.settings.phases)
        if phases != "auto":
            return phases
        if self.family is None or not self.family.labels:
            return 1 if self.family is None else self.family.phases[0]
        fresh = dict.fromkeys(sorted(events.labels), self.family.phases[0] if self.kind == "mmmp" else 1)
        return fresh | dict(zip(self.family.labels, self.family.phases, strict=True))

    def _schedule_refit(self) -> None:
        """Refits come each time the regime has grown fourfold, until it fills the window."""
        self.fits += 1
        self.refitted = self.events
        self.refit_at = (
            min(4 * self.regime, self.settings.window) if self.regime < self.settings.window else 0
        )

    def _continue_from(self, candidate: Candidate, events: int) -> None:
        if self.settings.estimator == "plain":
            self.estimator = self._plain(candidate.rates)._replace(
                filters=np.array([candidate.statistics.filter] * 2)
            )
        else:
            self.estimator = Scaled.start(
                *candidate, events, self.settings.block_events, self.settings.memory
            )

    def _plain(self, rates: Floats) -> Plain:
        given = self.settings
        return Plain(
            Gains(given.gain, given.gain_decay, given.min_rate, given.max_rate, given.average), rates, rates
        )


def _made_possible(
    family: Family, events: Events, rates: Floats, start: Floats | None, tally: Counter[str]
) -> Likelihood:
    """The likelihood of these events, with each gap that the family cannot produce taken as a break."""
    likelihood = likelihood_of(family, align(family, events)[0])
    while likelihood.steps and likelihood.evaluate(rates, start).loglik == -math.inf:
        gaps, first = (likelihood.events.gaps.copy(), first_impossible(likelihood, rates, start))
        gaps[first if gaps[first] == gaps[first] else slice(None)] = np.nan
        likelihood = likelihood_of(family, replace(likelihood.events, gaps=gaps))
    tally.update(dict.fromkeys(("forbidden_jump", "break"), len(events) - likelihood.steps))
    return likelihood
