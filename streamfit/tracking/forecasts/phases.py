"""The fitted model's own forecast from its present phase, in a form that the forecaster's kernel can use."""

import math
from typing import Any

import numpy as np

from streamfit.analysis.exponential import expm
from streamfit.support.arrays import Floats
from streamfit.support.compiling import part
from streamfit.tracking.learning.learner import Learner

# The phase is filtered from this many gaps, under a model of at most this many phases.
RECENT_GAPS, _MOST_PHASES = 16, 4

FIELDS = [
    ("phases", "i8"),  # 0 for no model
    ("model_events", "i8"),  # the gaps that it had absorbed
    ("silent", "f8", _MOST_PHASES**2),  # D0, row by row
    ("arriving", "f8", _MOST_PHASES**2),  # D1
    ("ahead", "f8", _MOST_PHASES),  # the events expected in a horizon, from each phase
    ("recent_gaps", "f8", RECENT_GAPS),  # a ring
]


def take_model(state: Any, learner: Learner, horizon: float) -> None:
    family, estimator = learner.family, learner.estimator
    state["phases"] = 0
    if family and estimator and len(family.allowed) == 2 and (order := len(family.classes)) <= _MOST_PHASES:
        silent, arriving = stack = family.spread(estimator.rates)
        silent -= np.diag(stack.sum(axis=(0, 2)))
        counting = np.zeros((order + 1, order + 1))
        counting[:order, :order], counting[:order, order] = silent + arriving, arriving.sum(axis=1)
        if np.isfinite(ahead := expm(counting * horizon)[:order, order]).all():
            state["silent"][: order**2], state["arriving"][: order**2] = silent.ravel(), arriving.ravel()
            state["phases"], state["ahead"][:order] = order, ahead


def is_sound(state: Any) -> bool:
    return bool(0 <= state["phases"] <= _MOST_PHASES)


@part
def expected_by_model(state: Any, work: Floats) -> float:
    """The events in the horizon, or -1. Only one silent jump a gap is allowed for, which needs no matrix."""
    order, silent, gaps = state.phases, state.silent, min(state.gaps, RECENT_GAPS)
    if not order:
        return -1.0
    now, staying, ended = work[:order], work[order : 2 * order], work[2 * order :]
    for i in range(order):
        now[i] = 1 / order
    for back in range(gaps, 0, -1):
        gap, slowest, total = state.recent_gaps[(state.gaps - back) % RECENT_GAPS], -math.inf, 0.0
        for i in range(order):
            slowest = max(slowest, silent[i * order + i])
        for i in range(order):
            staying[i] = math.exp((silent[i * order + i] - slowest) * gap)
        for j in range(order):
            ended[j] = now[j] * staying[j]
            for i in range(order):
                if i != j:
                    apart = silent[i * order + i] - silent[j * order + j]
                    jumping = (
                        (staying[i] - staying[j]) / apart if abs(apart * gap) > 1e-6 else gap * staying[i]
                    )
                    ended[j] += now[i] * silent[i * order + j] * jumping
        for j in range(order):
            now[j] = 0.0
            for i in range(order):
                now[j] += ended[i] * state.arriving[i * order + j]
            total += now[j]
        if not total > 0:
            return -1.0
        for j in range(order):
            now[j] /= total
    expected = 0.0
    for i in range(order):
        expected += now[i] * state.ahead[i]
    return expected
