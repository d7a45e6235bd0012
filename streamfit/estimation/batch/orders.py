"""Families one phase larger or smaller, and starts that carry a fitted model over to them."""

import math
from collections.abc import Iterator

import numpy as np

from streamfit.estimation.families import with_phases
from streamfit.likelihood.base import Likelihood
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Floats

# Ways to split a phase in parallel: the factor by which one copy is faster and the other slower, and their
# rate of switching as a share of their outflow. One start stays near the smaller model; one does not.
_PARALLEL_SPLITS = ((1.4, 0.02), (3.0, 0.3))
# This share of each state's outflow is spread over all its jumps, since EM cannot move a rate of zero.
_SPLIT_BACKGROUND_SHARE = 1e-3


def bic(likelihood: Likelihood, loglik: float) -> float:
    """The Bayesian information criterion, counting only the parameters that data can identify."""
    return identification(likelihood.family).parameters * math.log(likelihood.steps) - 2 * loglik


def neighbours(family: Family, step: int, limits: tuple[int, ...]) -> list[Family]:
    """The families with `step` more phases in one class, within 1 and that class's limit."""
    counts = np.array(family.phases)
    # An MMMP's classes share their phases, so they grow together.
    moves = (
        np.ones((1, len(counts)), dtype=int) if family.kind.shares_phases else np.eye(len(counts), dtype=int)
    )
    wanted = [phases for phases in counts + step * moves if phases.min() >= 1 and (phases <= limits).all()]
    return [with_phases(family, tuple(phases.tolist())) for phases in wanted]


def splits(smaller: Family, rates: Floats, larger: Family) -> Iterator[Floats]:
    """Starts for `larger` in which one phase of `smaller` has become two, in parallel or in series."""
    old = smaller.spread(rates)
    grown = np.array(larger.phases) > smaller.phases
    is_copy = grown[larger.classes] & (larger.phase == np.array(smaller.phases)[larger.classes])
    firsts = np.cumsum([0, *smaller.phases])[larger.classes]
    for phase in range(min(np.array(smaller.phases)[grown])):
        # For each state of the larger model, the state of the smaller one that it is copied from.
        parent = firsts + np.where(is_copy, phase, larger.phase)
        is_original = grown[larger.classes] & (larger.phase == phase)
        same_parent = parent[:, None] == parent
        outflow = old.sum(axis=(0, 2))[parent]
        # Each rate into a split phase is shared among the copies that the family lets it enter.
        copied = (
            old[:, parent[:, None], parent]
            * larger.allowed
            / np.maximum(larger.allowed @ (same_parent * 1.0), 1)
        )
        background = _SPLIT_BACKGROUND_SHARE * outflow[:, None] * larger.allowed / len(parent)
        for factor, switching in _PARALLEL_SPLITS:
            stack = copied * np.where(is_copy, factor, np.where(is_original, 1 / factor, 1.0))[:, None]
            stack[0] += switching * outflow[:, None] * same_parent * larger.allowed[0]
            yield larger.gather(stack + background)
        if not larger.kind.modulated:
            # In series: the original leads only to its copy, and each lasts half as long.
            stack = (
                old[:, parent[:, None], parent] * ~is_copy * (1.0 + is_copy)[:, None] * ~is_original[:, None]
            )
            stack[0] += 2 * outflow[:, None] * (same_parent & is_original[:, None] & is_copy)
            yield larger.gather(stack + background)
