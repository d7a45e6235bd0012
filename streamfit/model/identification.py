"""Which of a family's rates no amount of data can settle.

A change of hidden basis, Q -> S⁻¹ Q S with S acting within classes and keeping row sums, leaves the
observed process as it was. Where such a change keeps the family's zeros and ties, the rates that it
moves are not identified.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamfit.model.family import Family
from streamfit.support.arrays import Flags

# Above this many changes of basis (16 phases), the family is taken to allow them all.
_MOST_CHANGES = 240


class Identification(NamedTuple):
    parameters: int  # how many numbers the data can settle
    identified: Flags  # (rate,)


@lru_cache(maxsize=256)
def identification(family: Family) -> Identification:
    order = len(family.classes)
    changes = np.argwhere((family.classes[:, None] == family.classes) & ~np.eye(order, dtype=np.bool_))
    # Constraints usually rule the changes out; where they do not, the observed information shows it.
    if family.kind.modulated or family.solution is not None or not len(changes):
        return Identification(family.size, np.ones(family.size, dtype=np.bool_))
    if len(changes) > _MOST_CHANGES:
        return Identification(max(family.size - len(changes), order), np.zeros(family.size, dtype=np.bool_))
    # The answer is the same at almost every point of the family, so any irregular point will do.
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
    broken = np.array(violations)
    strengths, directions = np.linalg.eigh(broken @ broken.T)
    free = directions[:, strengths < 1e-9].T @ np.array(moves)
    lost = int(np.linalg.matrix_rank(free, tol=1e-6)) if len(free) else 0
    return Identification(family.size - lost, abs(free).sum(axis=0) < 1e-6)
