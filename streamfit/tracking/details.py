"""The body of an update document: the model, its uncertainty, its fit and what it implies."""

import math
from collections import Counter
from copy import copy

import numpy as np

from streamfit.estimation.goodness import baseline_loglik, ks_distance
from streamfit.estimation.information import standard_errors
from streamfit.estimation.recursive import Scaled
from streamfit.likelihood.choice import align, likelihood_of
from streamfit.model.arrays import Document, finite_or_none
from streamfit.model.events import UNSEEN, Events
from streamfit.model.moments import summarise
from streamfit.model.queueing import answer_questions
from streamfit.tracking.learner import Learner


def describe_learner(learner: Learner, partial: list[Events], tick: float | None) -> Document:
    """The learner's state, after a preview of the open block's `partial` pieces if there are any."""
    if partial:
        learner = copy(learner)
        learner.absorb(Events._joined(partial), Counter(), closed=False)
    family, estimator, settings = learner.family, learner.estimator, learner.settings
    assert family is not None
    assert estimator is not None
    assert estimator.filter is not None
    model = family.model(estimator.rates)
    loglik, scored = (sum(column) for column in zip((0.0, 0), *learner.recent, strict=True))
    recent = align(family, learner.window.last(int(scored) or learner.window.held))[0]
    last = recent.marks[-1] if recent.marks is not None and family.labels else 0
    now = model.stationary if last == UNSEEN else estimator.filter[family.phase] * (family.classes == last)
    now = now / now.sum()
    figures = {
        "loglik": learner.loglik,
        "loglik_per_event": loglik / scored if scored else math.nan,
        "baseline_loglik_per_event": baseline_loglik(recent) / len(recent) if len(recent) else math.nan,
    }
    share, jumps = (
        (estimator.share, estimator.jumps) if isinstance(estimator, Scaled) else (None, np.empty(0))
    )
    return {
        "model": model.to_document(),
        "standard_errors": standard_errors(family, estimator.rates, share, jumps),
        "state_probabilities": finite_or_none(now),
        "fit": {
            **dict(zip(figures, finite_or_none(list(figures.values())), strict=True)),
            "scored_events": learner.scored,
            "recent_events": len(recent),
            "ks_distance": ks_distance(likelihood_of(family, recent).trace(estimator.rates).residuals),
            "memory_events": round(estimator.memory),
            "resolution": tick,
            "dead_time": recent.dead_time or None,
        },
        "summary": summarise(model, now)
        | answer_questions(model, settings.service_rate, settings.wait_target, settings.wait_probability),
    }
