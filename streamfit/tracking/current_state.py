"""The hidden state between updates: the latest model's filter, carried over the gaps held since."""

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.likelihood.choice import align, with_impossible_gaps_as_breaks
from streamfit.support.arrays import Floats
from streamfit.tracking.learning.learner import Learner


def state_after(learner: Learner, held: Events | None) -> Floats | None:
    """Each state's probability after these gaps, which follow the learner's. None without a model."""
    family, estimator = learner.family, learner.estimator
    if family is None or estimator is None or estimator.filter is None:
        return None
    rates, within_class = estimator.rates, estimator.filter
    if held is not None:
        likelihood = with_impossible_gaps_as_breaks(family, learner.as_cut(family, held), rates, within_class)
        within_class = likelihood.evaluate(rates, within_class).filter
    marks = (
        align(family, learner.window.last(1) if held is None else held)[0].marks if family.labels else None
    )
    last = 0 if marks is None else marks[-1]
    now = within_class[family.phase] * (family.classes == last)
    if last == UNSEEN or not now.sum() > 0:
        return family.model(rates).stationary.copy()
    return np.asarray(now / now.sum())
