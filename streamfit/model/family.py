"""A family of models: which matrix entries are free rates, which are zero and which are tied."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from streamfit.model.chain import Model, chain_of, unconstrained
from streamfit.model.kinds import KINDS
from streamfit.model.markov import eliminate
from streamfit.support.arrays import Flags, Floats, Integers

# How many families, and tables built from them, are cached. Streams with the same settings share a family, so
# a daemon needs few; the bound keeps streams with ever new labels from filling memory.
CACHED_FAMILIES = 256
# A jump that an embedded model lacks gets this share of its state's outflow: EM cannot move a rate of zero.
_NEW_JUMP_SHARE = 1e-3


class Family:
    """The models with one pattern of zeros and ties, each named by a vector of positive rates.

    The family has the zeros of the model `pattern`. Its non-zero entry e lies at (`matrix[e]`, `row[e]`,
    `column[e]`) in the stack of matrices (see `Chain.rates`), and holds the rate numbered `rate[e]`.
    """

    def __init__(self, pattern: Model) -> None:
        self.pattern, chain = pattern, chain_of(pattern)
        self.kind, self.states, self.labels = KINDS[pattern.kind], pattern.states, pattern.labels
        self.classes = chain.classes
        # Each row's position within its class.
        self.phase = np.tril(self.classes[:, None] == self.classes, -1).sum(axis=1)
        self.allowed: Flags = chain.rates > 0
        self.matrix, self.row, self.column = np.nonzero(self.allowed)
        self.visible: Flags = (self.matrix > 0) | (self.classes[self.row] != self.classes[self.column])
        self.rate: Integers = np.arange(len(self.row))
        if self.kind.shares_phases:
            # A jump between two phases has one rate, whichever label it happens under.
            hidden_jump = self.phase[self.row] * len(self.classes) + self.phase[self.column]
            keys = np.where(self.visible, len(self.classes) ** 2 + self.rate, hidden_jump)
            self.rate = np.unique(keys, return_inverse=True)[1]
        # With a scheme's constraints, a vector holds only the free rates, and `whole` has them all.
        self.solution = chain.constraints.solve(chain.rates[0]) if chain.constraints else None
        self.whole: Family = self if self.solution is None else Family(unconstrained(pattern))
        self.size = int(self.rate.max()) + 1 if self.solution is None else len(self.solution.free)

    @classmethod
    def full(cls, kind: str, phases: Sequence[int], labels: Sequence[str], sizes: Sequence[int]) -> Self:
        """Every model of a kind with these phases in each class (and, for a BMAP, these batch sizes)."""
        order = sum(phases)
        moves = 1.0 - np.eye(order)
        if not labels:
            rates = np.zeros((max(sizes) + 1, order, order))
            rates[0] = moves
            rates[list(sizes)] = np.eye(order) if KINDS[kind].modulated else 1.0
            return cls(Model(kind, rates))
        if KINDS[kind].shares_phases:
            classes, phase = np.divmod(np.arange(order), phases[0])
            moves *= (classes[:, None] == classes) | (phase[:, None] == phase)
        states = tuple(label for label, count in zip(labels, phases, strict=True) for _ in range(count))
        return cls(Model(kind, moves[None], states))

    def model(self, rates: Floats) -> Model:
        return Model(
            self.kind.name,
            self.spread(rates),
            self.states,
            self.pattern.names,
            chain_of(self.pattern).constraints,
        )

    def entries(self, values: Floats) -> Floats:
        """Given one value for each rate, the value at each non-zero entry of the pattern; row by row."""
        return np.asarray((values if self.solution is None else self.solution.expand(values))[..., self.rate])

    def stationary(self, rates: Floats) -> Floats:
        """As `Model.stationary`, without building the model."""
        order = len(self.classes)
        origin, destination = self.rooted[self.row], self.rooted[self.column]
        moves = np.bincount(origin * order + destination, self.entries(rates), order * order)
        return np.asarray(eliminate(np.asarray(moves, np.float64).reshape(order, order))[self.rooted])

    def spread(self, values: Floats) -> Floats:
        """One value for each rate, laid out as the model's stack of matrices."""
        stack = np.zeros(self.allowed.shape)
        stack[self.matrix, self.row, self.column] = self.entries(values)
        return stack

    def gather(self, stack: Floats) -> Floats:
        """The inverse of `spread`; tied entries are averaged."""
        values = np.bincount(self.rate, stack[self.matrix, self.row, self.column]) / self._copies
        return np.asarray(values if self.solution is None else values[self.solution.free])

    def rates_of(self, model: Model) -> Floats:
        return self.gather(chain_of(model).rates)

    def embed(self, model: Model) -> Floats:
        """The rates of a model with fewer labels or batch sizes; those it lacks are small."""
        names = list(zip(self.states or [""] * len(self.phase), self.phase.tolist(), strict=True))
        old = Family(model)
        pairs = list(zip(old.states or [""] * len(old.phase), old.phase.tolist(), strict=True))
        rows = np.array([(names.index(name), row) for row, name in enumerate(pairs) if name in names])
        shared = min(len(self.allowed), len(old.allowed))
        stack = np.zeros(self.allowed.shape)
        stack[:shared, rows[:, :1], rows[:, 0]] = chain_of(model).rates[:shared, rows[:, 1:], rows[:, 1]]
        outflow = stack.sum(axis=(0, 2))
        small = np.where(outflow > 0, _NEW_JUMP_SHARE * outflow, outflow.max() / len(outflow))
        return self.gather(np.where(stack > 0, stack, small[:, None]))

    @cached_property
    def phases(self) -> tuple[int, ...]:
        """The number of hidden states in each class."""
        return tuple(np.bincount(self.classes).tolist())

    @cached_property
    def rooted(self) -> Integers:
        """Each row's number when counting starts at a recurrent state, as `markov.eliminate` needs."""
        order = len(self.classes)
        return (np.arange(order) - int(chain_of(self.pattern).recurrent.argmax())) % order

    @cached_property
    def position(self) -> Integers:
        """Each row's place when the rows are listed class by class."""
        return np.asarray(np.cumsum([0, *self.phases])[self.classes] + self.phase)

    @cached_property
    def _copies(self) -> Integers:
        return np.bincount(self.rate)
