"""Fixed rates, tied rates and microscopic reversibility. All are linear in the rates' logarithms."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from streamfit.support.arrays import Document, Floats, Integers
from streamfit.support.errors import InputError

Jump = tuple[int, int]

# The equations' coefficients are small whole numbers, so one below this is a zero left by rounding.
_ZERO_COEFFICIENT = 1e-9
# Two constraints on the same rates contradict each other if they differ by more than this in logarithms.
_CONTRADICTION = 1e-6


class Solution(NamedTuple):
    """log rates = offset + powers @ log rates[free], over a generator's non-zero rates in row order."""

    free: Integers
    powers: Floats
    offset: Floats

    def expand(self, free_rates: Floats) -> Floats:
        rates = np.exp(self.offset + np.log(free_rates) @ self.powers.T)
        rates[..., self.free] = free_rates
        return np.asarray(rates)


class Constraints(NamedTuple):
    fixed: tuple[Jump, ...] = ()
    tied: tuple[tuple[Jump, Jump], ...] = ()  # the first keeps its ratio to the second
    reversible: bool = False

    @classmethod
    def from_document(cls, source: Any) -> Self:
        try:
            if not isinstance(source, Mapping) or source.keys() - set(cls._fields):
                raise ValueError
            fixed = tuple(map(_jump, source.get("fixed", ())))
            tied = tuple((_jump(first), _jump(second)) for first, second in source.get("tied", ()))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                "constraints holds fixed [[i, j]], tied [[[i, j], [k, l]]] and reversible"
            ) from None
        return cls(fixed, tied, bool(source.get("reversible")))

    def to_document(self) -> Document:
        tied = [[list(first), list(second)] for first, second in self.tied]
        return {"fixed": [list(jump) for jump in self.fixed], "tied": tied, "reversible": self.reversible}

    def solve(self, rates: Floats) -> Solution:
        """Which rates stay free, and how the rest follow. Fixed values and ratios are those in `rates`."""
        jumps = [(i, j) for i, j in np.argwhere(rates > 0).tolist()]
        logs = np.log(rates[rates > 0])
        # Gauss-Jordan elimination. Each dependent rate has a row of coefficients, with the constant last.
        dependent: dict[int, Floats] = {}
        for terms, from_start in self._equations(rates):
            row = np.zeros(len(jumps) + 1)
            for jump, sign in terms:
                if jump not in jumps:
                    raise InputError(
                        f"a constraint needs the rate from state {jump[0]} to {jump[1]}, which is zero"
                    )
                row[jumps.index(jump)] += sign
            row[-1] = row[:-1] @ logs if from_start else 0.0
            for index, earlier in dependent.items():
                row -= row[index] * earlier
            if not (abs(row[:-1]) > _ZERO_COEFFICIENT).any():
                if abs(row[-1]) > _CONTRADICTION:
                    raise InputError("the fixed and tied rates contradict microscopic reversibility")
                continue
            named = [jumps.index(jump) for jump, _ in terms] + list(range(len(jumps)))
            pivot = next(index for index in named if abs(row[index]) > _ZERO_COEFFICIENT)
            row /= row[pivot]
            dependent = {index: each - each[pivot] * row for index, each in dependent.items()} | {pivot: row}
        free = np.array([index for index in range(len(jumps)) if index not in dependent], dtype=np.int64)
        if not len(free):
            raise InputError("the constraints leave no rate to estimate")
        powers, offset = np.eye(len(jumps))[:, free], np.zeros(len(jumps))
        for index, row in dependent.items():
            powers[index], offset[index] = -row[free], row[-1]
        return Solution(free, powers, offset)

    def _equations(self, rates: Floats) -> Iterator[tuple[list[tuple[Jump, int]], bool]]:
        """Each constraint as a signed sum of log-rates, and whether that sum keeps its value in `rates`.

        If it does not, the sum must be zero.
        """
        yield from (([(jump, 1)], True) for jump in self.fixed)
        yield from (([(first, 1), (second, -1)], True) for first, second in self.tied)
        if self.reversible:
            if ((rates > 0) != (rates.T > 0)).any():
                raise InputError("microscopic reversibility needs every transition in both directions")
            for loop in _loops(rates):
                yield [term for i, j in loop for term in (((i, j), 1), ((j, i), -1))], False


def _jump(pair: Any) -> Jump:
    source, target = pair
    return int(source), int(target)


def _loops(rates: Floats) -> Iterator[list[Jump]]:
    """One loop for each connection outside a spanning tree; if these balance, all loops do."""
    paths: dict[int, list[Jump]] = {0: []}
    queue = [0]
    for i in queue:
        for j in np.flatnonzero(rates[i]).tolist():
            if j not in paths:
                paths[j] = [*paths[i], (i, j)]
                queue.append(j)
            elif i < j and (j, i) not in paths[i] and (i, j) not in paths[j]:
                yield [(i, j), *((b, a) for a, b in paths[j]), *paths[i]]
