"""The body of an update document: the model, its uncertainty, its fit and what it implies."""

import math
from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from streamfit.analysis.moments import summarise
from streamfit.analysis.queues.answers import answer_questions
from streamfit.estimation.diagnostics.goodness import baseline_loglik, ks_distance
from streamfit.estimation.diagnostics.information import standard_errors
from streamfit.estimation.online.scaled import Scaled
from streamfit.events.marks import UNSEEN
from streamfit.events.operations import joined
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, likelihood_of
from streamfit.outlook.outlook import Outlook
from streamfit.support.arrays import Document, finite_or_none
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.settings import question_of


class UpdateSource(NamedTuple):
    """All that an update's body is made from."""

    learner: Learner
    unlearned: list[Events]  # the open block, if the update is a preview of it
    tick: float | None
    lost_share: float
    outlook: Outlook | None

    def describe(self) -> Document:
        learner = self.learner
        if self.unlearned:
            learner = learner.copy()
            learner.absorb(joined(self.unlearned), Counter(), nullcontext, closed=False)
        document, outlook = _describe(learner, self.tick, self.lost_share), self.outlook
        if outlook and outlook.adviser:
            document["summary"] = outlook.adviser.corrected(document["summary"])
        return document | {"outlook": outlook and outlook.describe()}


def _describe(learner: Learner, tick: float | None, lost_share: float) -> Document:
    family, estimator, settings = learner.family, learner.estimator, learner.settings
    assert family is not None
    assert estimator is not None
    assert estimator.filter is not None
    model = family.model(estimator.rates)
    loglik, scored = learner.scores.recent_total()
    recent = align(family, learner.window.last(scored or learner.window.held))[0]
    last = recent.marks[-1] if recent.marks is not None and family.labels else 0
    now = model.stationary if last == UNSEEN else estimator.filter[family.phase] * (family.classes == last)
    now = now / now.sum()
    figures = {
        "loglik": learner.scores.loglik,
        "loglik_per_event": loglik / scored if scored else math.nan,
        "baseline_loglik_per_event": baseline_loglik(recent) / len(recent) if len(recent) else math.nan,
    }
    information, jumps = (
        (estimator.information, estimator.jumps) if isinstance(estimator, Scaled) else (None, np.empty(0))
    )
    return {
        "model": model.to_document(),
        "standard_errors": standard_errors(family, estimator.rates, information, jumps),
        "state_probabilities": finite_or_none(now),
        "fit": {
            **dict(zip(figures, finite_or_none(list(figures.values())), strict=True)),
            "scored_events": learner.scores.gaps,
            "recent_events": len(recent),
            "ks_distance": ks_distance(likelihood_of(family, recent).trace(estimator.rates).residuals),
            "memory_events": round(estimator.memory),
            "resolution": tick,
            "dead_time": recent.dead_time or None,
            "lost_share": lost_share,
        },
        "summary": summarise(model, now) | answer_questions(model, question_of(settings), live=True),
    }
