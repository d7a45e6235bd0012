"""Renumbering a fit's phases, which the likelihood leaves in any order."""

from itertools import pairwise

import numpy as np

from streamfit.model.family import Family
from streamfit.support.arrays import Floats, Integers

# Weights of the three features (see `_features`). Data settle the event rate best, so it counts most.
_FEATURE_WEIGHTS = np.array([1.0, 0.5, 0.5])
# A state's event rate includes this share of its rate of leaving, so that states with no events still differ.
_LEAVING_SHARE = 0.01
# Keeps the logarithms finite for a state that is never left or never visited.
_FEATURE_FLOOR = 1e-6
# Phases count as distinct if their log event rates differ by more than this, a factor of 1.5.
_DISTINCT_LOG_RATIO = 0.4


def match_phases(family: Family, rates: Floats, previous: Floats) -> Floats:
    """The same model, with each phase at the index of the previous phase that it most resembles."""
    return _renumber(family, rates, phase_order(family, rates, previous))


def phase_order(family: Family, rates: Floats, previous: Floats) -> Integers:
    """For each previous state, the state that most resembles it now."""
    new, old = _features(family, rates), _features(family, previous)
    distance = np.square(old[:, None] - new).sum(axis=2)
    if family.kind.shares_phases:
        same_class = distance * (family.classes[:, None] == family.classes)
        membership = np.eye(family.phases[0])[family.phase]
        distance = (membership.T @ same_class @ membership)[family.phase[:, None], family.phase]
    distance[family.classes[:, None] != family.classes] = np.inf
    if (distance.argmin(axis=1) == np.arange(len(distance))).all():
        return np.arange(len(distance))
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return np.asarray(linear_sum_assignment(distance)[1])


def rate_order(family: Family, order: Integers) -> Integers | None:
    """Where each rate comes from if state `order[i]` moves to i; None if that breaks zeros or ties."""
    if family.pattern.names is not None or family.solution is not None:
        return None  # a scheme's states are not interchangeable
    stack = family.spread(np.arange(1.0, family.size + 1))[:, order[:, None], order]
    sources = family.gather(stack)
    return sources.astype(np.int64) - 1 if sources.all() and (family.spread(sources) == stack).all() else None


def distinct_phases(family: Family, rates: Floats) -> bool:
    """Whether the phases' event rates are far enough apart for the data to tell which is which."""
    log_rates = sorted(_features(family, rates)[:, 0].tolist())
    return all(faster - slower > _DISTINCT_LOG_RATIO for slower, faster in pairwise(log_rates))


def fastest_first(family: Family, rates: Floats) -> Floats:
    """The same model, with each class's phases in falling order of event rate."""
    log_rates = _features(family, rates)[:, 0]
    if family.kind.shares_phases:
        log_rates = np.bincount(family.phase, log_rates)[family.phase]
    order = np.empty(len(log_rates), dtype=np.int64)
    order[np.argsort(family.classes, kind="stable")] = np.lexsort((-log_rates, family.classes))
    return _renumber(family, rates, order)


def _features(family: Family, rates: Floats) -> Floats:
    """For each state, the weighted logarithms of its event rate, rate of leaving and share of time."""
    entries = family.entries(rates)
    order = len(family.classes)
    visible = np.bincount(family.row, entries * family.visible, order)
    leaving = np.bincount(family.row, entries * (family.row != family.column), order)
    features = [
        visible + _LEAVING_SHARE * leaving,
        leaving + _FEATURE_FLOOR * visible,
        family.stationary(rates) + _FEATURE_FLOOR,
    ]
    return np.asarray(np.log(features).T * _FEATURE_WEIGHTS)


def _renumber(family: Family, rates: Floats, order: Integers) -> Floats:
    """Rates with state `order[i]` moved to i, unless that would break the family's zeros or ties."""
    sources = None if order.tolist() == list(range(len(order))) else rate_order(family, order)
    return rates if sources is None else rates[sources]
