"""Families one phase larger or smaller, and starts that carry a fitted model over to them."""

import math
from collections.abc import Iterator

import numpy as np

from streamfit.estimation.families import with_phases
from streamfit.likelihood.base import Likelihood
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Floats


def bic(likelihood: Likelihood, loglik: float) -> float:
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
    """Starts in which one phase has become two: side by side at two speeds, or one after the other."""
    old = smaller.spread(rates)
    grown = np.array(larger.phases) > smaller.phases
    twin = grown[larger.classes] & (larger.phase == np.array(smaller.phases)[larger.classes])
    firsts = np.cumsum([0, *smaller.phases])[larger.classes]
    for phase in range(min(np.array(smaller.phases)[grown])):
        parent = firsts + np.where(twin, phase, larger.phase)
        original = grown[larger.classes] & (larger.phase == phase)
        related = parent[:, None] == parent
        outflow = old.sum(axis=(0, 2))[parent]
        # Each rate into a split phase is shared among the copies that the family lets it enter.
        copied = (
            old[:, parent[:, None], parent] * larger.allowed / np.maximum(larger.allowed @ (related * 1.0), 1)
        )
        faint = 1e-3 * outflow[:, None] * larger.allowed / len(parent)
        for apart, mixing in ((1.4, 0.02), (3.0, 0.3)):
            stack = copied * np.where(twin, apart, np.where(original, 1 / apart, 1.0))[:, None]
            stack[0] += mixing * outflow[:, None] * related * larger.allowed[0]
            yield larger.gather(stack + faint)
        if not larger.kind.modulated:
            stack = old[:, parent[:, None], parent] * ~twin * (1.0 + twin)[:, None] * ~original[:, None]
            stack[0] += 2 * outflow[:, None] * (related & original[:, None] & twin)
            yield larger.gather(stack + faint)
