"""The body of an update document: the model, its uncertainty, its fit and what it implies."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Generic, TypeVar

import numpy as np

from streamfit.analysis.moments import mean_and_current_rate, summarise
from streamfit.analysis.queues.answers import answer_questions
from streamfit.estimation.diagnostics.goodness import baseline_loglik, ks_distance
from streamfit.estimation.diagnostics.information import standard_errors
from streamfit.estimation.online.plain import Plain
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.marks import UNSEEN
from streamfit.events.operations import joined
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, likelihood_of
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.outlook.outlook import Outlook
from streamfit.support.arrays import Document, Floats, finite_or_none
from streamfit.tracking.bursts import as_recorded
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.settings import TrackerSettings, question_of

T = TypeVar("T")
Describe = Callable[[], "UpdateBody"]


class UpdateSource:
    """All that an update's body is made from. Its learner may be a function, to make it when it is needed."""

    __slots__ = ("_learner", "lost_share", "outlook", "settings", "tick", "unlearned")

    def __init__(
        self,
        settings: TrackerSettings,
        learner: Learner | Callable[[], Learner],
        unlearned: list[Events],  # the open block, if the update is a preview of it
        tick: float | None,
        lost_share: float,
        outlook: Outlook | None,
    ) -> None:
        self.settings, self._learner, self.unlearned = settings, learner, unlearned
        self.tick, self.lost_share, self.outlook = tick, lost_share, outlook

    @property
    def learner(self) -> Learner:
        learner = self._learner
        if callable(learner):
            learner = self._learner = learner()
        return learner

    def without_preview(self) -> "UpdateSource":
        return UpdateSource(self.settings, self.learner, [], self.tick, self.lost_share, self.outlook)

    def describe(self) -> "UpdateBody":
        return UpdateBody(self)


class _Once(Generic[T]):
    """As `cached_property`, whose lock in Python 3.11 would make every stream wait for a slow one."""

    def __init__(self, compute: Callable[["UpdateBody"], T]) -> None:
        self._compute = compute

    def __get__(self, body: "UpdateBody", _: type) -> T:
        value = body.__dict__[self._compute.__name__] = self._compute(body)
        return value


class UpdateBody:
    """Each section is worked out when first read, and is the same whatever was read before it."""

    SECTIONS = ("model", "standard_errors", "state_probabilities", "fit", "summary", "outlook")

    def __init__(self, source: UpdateSource) -> None:
        self.source = source

    @_Once
    def model(self) -> Document:
        return self._model.to_document()

    @_Once
    def standard_errors(self) -> Document:
        _, family, estimator = self._learned
        if isinstance(estimator, Scaled):
            return standard_errors(family, estimator.rates, estimator.information, estimator.jumps)
        return standard_errors(family, estimator.rates, None, np.empty(0))

    @_Once
    def state_probabilities(self) -> list[float]:
        return list(finite_or_none(self._now))

    @_Once
    def fit(self) -> Document:
        (learner, family, estimator), recent = self._learned, self._recent()
        scored_as = likelihood_of(family, recent)
        loglik, scored = learner.scores.recent_total()
        figures = {
            "loglik": learner.scores.loglik,
            "loglik_per_event": loglik / scored if scored else math.nan,
            "baseline_loglik_per_event": baseline_loglik(recent) / len(recent) if len(recent) else math.nan,
        }
        return {
            **dict(zip(figures, finite_or_none(list(figures.values())), strict=True)),
            "scored_events": learner.scores.gaps,
            "recent_events": len(recent),
            "ks_distance": ks_distance(scored_as.trace(estimator.rates).residuals),
            "memory_events": round(estimator.memory),
            "resolution": self.source.tick,
            "dead_time": recent.dead_time or None,
            "lost_share": self.source.lost_share,
        }

    @_Once
    def summary(self) -> Document:
        question, outlook = question_of(self.source.settings), self.source.outlook
        summary = summarise(self._model, self._now) | answer_questions(self._model, question, live=True)
        return outlook.adviser.corrected(summary) if outlook and outlook.adviser else summary

    @_Once
    def headline(self) -> Document:
        """The part of `summary` that solves no queue: the two rates, and the advice with its record."""
        rates, outlook = mean_and_current_rate(self._model, self._now), self.source.outlook
        if not (outlook and outlook.adviser):
            return rates
        advised = outlook.adviser.corrected(rates)
        # Until time has passed, the advice is the model's own answer.
        return advised if "capacity" in advised else self.summary

    @_Once
    def outlook(self) -> Document | None:
        return self.source.outlook.describe() if self.source.outlook else None

    @_Once
    def _learned(self) -> tuple[Learner, Family, Scaled | Plain]:
        learner = self.source.learner
        if self.source.unlearned:
            learner = learner.copy()
            learner.absorb(joined(self.source.unlearned), Counter(), nullcontext, closed=False)
        assert learner.family is not None
        assert learner.estimator is not None
        return learner, learner.family, learner.estimator

    @_Once
    def _model(self) -> Model:
        _, family, estimator = self._learned
        return family.model(estimator.rates)

    @_Once
    def _now(self) -> Floats:
        """The distribution of the hidden state after the last event."""
        _, family, estimator = self._learned
        assert estimator.filter is not None
        marks = self._recent().marks if family.labels else None
        last = 0 if marks is None else marks[-1]
        if last == UNSEEN:
            now = self._model.stationary
        else:
            now = estimator.filter[family.phase] * (family.classes == last)
        return np.asarray(now / now.sum())

    def _recent(self) -> Events:
        learner, family, _ = self._learned
        recent = learner.window.last(learner.scores.recent_total()[1] or learner.window.held)
        return as_recorded(align(family, recent)[0], learner.settings)
