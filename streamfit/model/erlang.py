"""MAPs of Erlang branches: each gap passes through one chain of equal stages, and then picks the next chain.

A long chain gives gaps of nearly one length, so a few branches can fit the sharp peaks of real traffic.
"""

from functools import lru_cache

import numpy as np

from streamfit.model.chain import Model
from streamfit.model.family import CACHED_FAMILIES, Family
from streamfit.support.arrays import Floats
from streamfit.support.limits import MAX_PHASES
from streamfit.support.state import require


class ErlangFamily(Family):
    """Its rates are each branch's stage rate, and then a row of weights for each branch.

    The next branch is picked in proportion to the weights. They are kept in the unit of a rate, so that the
    estimators' bounds apply to them.
    """

    def __init__(self, stages: tuple[int, ...]) -> None:
        require(stages and min(stages) > 0 and sum(stages) <= MAX_PHASES, f"1 to {MAX_PHASES} stages in all")
        self.stages, count = np.array(stages), len(stages)
        self.last = self.stages.cumsum() - 1
        self.first = self.last + 1 - self.stages
        stack = np.zeros((2, sum(stages), sum(stages)))
        stack[0] = np.eye(sum(stages), k=1)
        stack[0, self.last], stack[1][np.ix_(self.last, self.first)] = 0.0, 1.0
        super().__init__(Model("map", stack))
        self.whole, self.size = Family(self.pattern), count * (count + 1)
        self.branch = np.repeat(np.arange(count), stages)  # of each phase

    def speeds_and_moves(self, rates: Floats) -> tuple[Floats, Floats]:
        """The stage rates, and the probability of each branch after each."""
        count = len(self.stages)
        weights = rates[count:].reshape(count, count)
        return rates[:count], weights / weights.sum(axis=1, keepdims=True)

    def entries(self, values: Floats) -> Floats:
        (speeds, moves), origin = self.speeds_and_moves(values), self.branch[self.row]
        return np.asarray(
            speeds[origin] * np.where(self.visible, moves[origin, self.branch[self.column]], 1.0)
        )

    def gather(self, stack: Floats) -> Floats:
        weights = stack[1][np.ix_(self.last, self.first)]
        return np.append(weights.sum(axis=1), weights)


erlang_family = lru_cache(maxsize=CACHED_FAMILIES)(ErlangFamily)
