"""Which of a family's rates no amount of data can settle.

A change of hidden basis, Q -> S⁻¹ Q S with S acting within classes and keeping row sums, leaves the
observed process as it was. Where such a change keeps the family's zeros and ties, the rates that it
moves are not identified.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import CACHED_FAMILIES, Family
from streamfit.support.arrays import Flags

# Above this many changes of basis (16 phases), testing them costs too much, and all are taken to be allowed.
_MOST_BASIS_CHANGES = 240
# The test point's rates are about 1, so a move of a rate, or a squared violation of the family's zeros and
# ties, is rounding if it is below these.
_ZERO_MOVE, _ZERO_VIOLATION = 1e-6, 1e-9


class Identification(NamedTuple):
    parameters: int  # how many numbers the data can settle
    identified: Flags  # (rate,)


@lru_cache(maxsize=CACHED_FAMILIES)
def identification(family: Family) -> Identification:
    if isinstance(family, ErlangFamily):
        # Each row of weights has one to spare, and each branch has its number of stages besides.
        return Identification(family.size, np.zeros(family.size, dtype=np.bool_))
    order = len(family.classes)
    changes = np.argwhere((family.classes[:, None] == family.classes) & ~np.eye(order, dtype=np.bool_))
    # Constraints usually rule the changes out; where they do not, the observed information shows it.
    if family.kind.modulated or family.solution is not None or not len(changes):
        return Identification(family.size, np.ones(family.size, dtype=np.bool_))
    if len(changes) > _MOST_BASIS_CHANGES:
        return Identification(max(family.size - len(changes), order), np.zeros(family.size, dtype=np.bool_))
    # The answer is the same at almost every point of the family, so any random point will do.
    stack = family.spread(np.random.default_rng(0).uniform(1, 2, family.size))
    stack[0] -= np.diag(stack.sum(axis=(0, 2)))
    moves, violations = [], []
    for i, j in changes:
        change = np.zeros((order, order))
        change[i, j], change[i, i] = 1.0, -1.0
        moved = stack @ change - change @ stack
        np.fill_diagonal(moved[0], 0.0)
        moves.append(family.gather(moved))
        violations.append((moved - family.spread(moves[-1])).ravel())
    # The changes that violate nothing form a null space. Each way in which they move rates costs a parameter.
    violation_matrix = np.array(violations)
    squared_violations, directions = np.linalg.eigh(violation_matrix @ violation_matrix.T)
    free = directions[:, squared_violations < _ZERO_VIOLATION].T @ np.array(moves)
    lost = int(np.linalg.matrix_rank(free, tol=_ZERO_MOVE)) if len(free) else 0
    return Identification(family.size - lost, abs(free).sum(axis=0) < _ZERO_MOVE)
