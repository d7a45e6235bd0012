"""The model's sections of an update: the model, its uncertainty, its fit and what it implies."""

import math

import numpy as np

from streamfit.analysis.moments import mean_and_current_rate, summarise
from streamfit.analysis.queues.answers import answer_questions
from streamfit.estimation.diagnostics.goodness import baseline_loglik, ks_distance
from streamfit.estimation.diagnostics.information import standard_errors
from streamfit.estimation.online.scaled import Scaled
from streamfit.estimation.shapes.suggestion import MOST_GAPS, suggestion_for
from streamfit.events.operations import between
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, likelihood_of
from streamfit.support.arrays import Document, Floats, finite_or_none
from streamfit.support.caching import computed_once
from streamfit.tracking.bursts import as_recorded
from streamfit.tracking.current_state import state_after
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.settings import question_of


class ModelSections:
    """Each public method is the section of that name."""

    def __init__(self, learner: Learner) -> None:
        assert learner.family is not None
        assert learner.estimator is not None
        self._learner, self._family, self._estimator = learner, learner.family, learner.estimator
        self._model = learner.family.model(learner.estimator.rates)

    def model(self) -> Document:
        return self._model.to_document()

    def standard_errors(self) -> Document:
        family, estimator = self._family, self._estimator
        if isinstance(estimator, Scaled):
            return standard_errors(family, estimator.rates, estimator.information, estimator.jumps)
        return standard_errors(family, estimator.rates, None, np.empty(0))

    def state_probabilities(self) -> list[float]:
        return list(finite_or_none(self._now))

    def fit(self) -> Document:
        scores, recent = self._learner.scores, self._recent()
        loglik, scored = scores.recent_total()
        figures = {
            "loglik": scores.loglik,
            "loglik_per_event": loglik / scored if scored else math.nan,
            "baseline_loglik_per_event": baseline_loglik(recent) / len(recent) if len(recent) else math.nan,
        }
        residuals = likelihood_of(self._family, recent).trace(self._estimator.rates).residuals
        distance = ks_distance(residuals)
        return {
            **dict(zip(figures, finite_or_none(list(figures.values())), strict=True)),
            "scored_events": scores.gaps,
            "recent_events": len(recent),
            "ks_distance": distance,
            "suggestion": self._suggestion(recent, distance),
            "memory_events": round(self._estimator.memory),
            "dead_time": recent.dead_time or None,
            "early": self._learner.is_early,
        }

    def summary(self) -> Document:
        question = question_of(self._learner.settings)
        return summarise(self._model, self._now) | answer_questions(self._model, question, live=True)

    def headline(self) -> Document:
        """The part of `summary` that solves no queue. It is not in the document."""
        return mean_and_current_rate(self._model, self._now)

    def _suggestion(self, recent: Events, ks_distance: float | None) -> str | None:
        learner = self._learner
        if learner.chooses_shape or learner.settings.init is not None or learner.settings.resolution == "off":
            return None
        # No model should fit the gaps from before a change, unless the traffic never settles.
        since = learner.window.total - learner.regime.began if not learner.regime.unsettled else MOST_GAPS
        sample = between(recent, max(len(recent.gaps) - min(since, MOST_GAPS), 0))
        return suggestion_for(self._family, self._estimator.rates, sample, ks_distance, len(recent))

    @computed_once
    def _now(self) -> Floats:
        """The distribution of the hidden state after the last event."""
        now = state_after(self._learner, None)
        assert now is not None
        return now

    def _recent(self) -> Events:
        learner = self._learner
        recent = learner.window.last(learner.scores.recent_total()[1] or learner.window.held)
        return as_recorded(align(self._family, recent)[0], learner.settings)
