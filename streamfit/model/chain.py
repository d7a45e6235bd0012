"""The one model form: a Markov chain whose jumps are silent or visible."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.events.arguments import finite_vector
from streamfit.model import document
from streamfit.model.balancing import balanced, unbalanced_rows
from streamfit.model.constraints import Constraints
from streamfit.model.kinds import KINDS
from streamfit.model.markov import eliminate, recurrent_states
from streamfit.support.arrays import Codes, Document, Flags, Floats
from streamfit.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Model:
    """A hidden continuous-time Markov model: an MMPP, MAP, BMAP, MMMP or bivariate chain.

    Build one with `mmpp`, `map`, `bivariate` or `from_document`, which raise `InputError` for an invalid
    model. Rates are per second. A model never changes, and equals any other with the same document.

    Attributes:
        kind: "mmpp", "map", "bmap", "bivariate" or "mmmp".
        states: The label that each hidden state shows; None for a model of arrivals.
        names: The hidden states' names, if a scheme gave them; else None.

    >>> from streamfit import Model
    >>> model = Model.mmpp([[-3, 3], [1, -1]], [100, 10])
    >>> model.kind, model.stationary.tolist()
    ('mmpp', [0.25, 0.75])
    """

    kind: str
    _rates: Floats  # see `Chain`
    states: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    _constraints: Constraints | None = None

    def __post_init__(self) -> None:
        self._rates.flags.writeable = False

    @classmethod
    def from_document(cls, source: Mapping[str, Any]) -> Self:
        """Read a model document, as `to_document` writes it.

        Args:
            source: The parsed JSON of a model, or of any document with a `model` key, such as a fit.

        >>> from streamfit import Model
        >>> poisson = Model.from_document({"kind": "mmpp", "D0": [[-5]], "D1": [[5]]})
        >>> Model.from_document(poisson.to_document()) == poisson
        True
        """
        model = cls(*document.parse(source))
        model._check_equilibrium()
        if model._constraints is not None:
            model._constraints.solve(model._rates[0])
        return model

    @classmethod
    def mmpp(cls, generator: ArrayLike, event_rates: ArrayLike) -> Self:
        """A Markov-modulated Poisson process: a hidden phase sets the rate of events.

        Args:
            generator: Entry [i][j] is the rate of switching from phase i to phase j. Each row sums to zero.
            event_rates: The events a second in each phase.

        >>> from streamfit import Model
        >>> Model.mmpp([[-10, 10], [1, -1]], [100, 10]).matrices["D0"].tolist()
        [[-110.0, 10.0], [1.0, -11.0]]
        """
        hidden = document.generator_matrix(generator)
        arrivals = np.diag(finite_vector("event rate", event_rates))
        if arrivals.shape != hidden.shape:
            raise InputError(f"{len(hidden)} phases need as many event rates, not {len(arrivals)}")
        return cls.from_document({"kind": "mmpp", "D0": hidden - arrivals, "D1": arrivals})

    @classmethod
    def map(cls, silent: ArrayLike, /, *arrivals: ArrayLike) -> Self:
        """A Markovian arrival process (MAP), or with several matrices of arrivals a batch one (BMAP).

        Args:
            silent: D0, the rates of changing phase with no event. Its diagonal makes each row of the sum
                of all the matrices add up to zero.
            *arrivals: D1, D2, ... Entry [i][j] of Dk is the rate of going from phase i to phase j with a
                batch of k events.

        >>> from streamfit import Model
        >>> Model.map([[-2, 2], [0, -2]], [[0, 0], [2, 0]]).kind  # Erlang gaps of two stages
        'map'
        >>> Model.map([[-3]], [[2]], [[1]]).kind  # a third of the batches are pairs
        'bmap'
        """
        matrices = {f"D{size}": matrix for size, matrix in enumerate((silent, *arrivals))}
        return cls.from_document({"kind": "bmap" if len(arrivals) > 1 else "map", **matrices})

    @classmethod
    def bivariate(cls, generator: ArrayLike, states: Sequence[str | int]) -> Self:
        """A Markov chain of which only each state's label is observed, such as an ion channel.

        Args:
            generator: Entry [i][j] is the rate of jumping from state i to state j. Each row sums to zero.
            states: The label that each state shows. Numbers become text.

        >>> from streamfit import Model
        >>> Model.bivariate([[-9, 9, 0], [5, -7, 2], [0, 1, -1]], ["open", "shut", "shut"]).labels
        ('open', 'shut')
        """
        return cls.from_document({"kind": "bivariate", "generator": generator, "states": list(states)})

    def to_document(self) -> Document:
        """The model document, ready for `json.dumps`."""
        result: Document = {"format": document.MODEL_FORMAT, "kind": self.kind}
        if self.states is not None:
            result["states"] = list(self.states)
        if self.names is not None:
            result["names"] = list(self.names)
        if self._constraints is not None:
            result["constraints"] = self._constraints.to_document()
        result |= {name: matrix.tolist() for name, matrix in self.matrices.items()}
        return result

    @cached_property
    def matrices(self) -> Mapping[str, Floats]:
        """The document's matrices by name: `D0`, `D1`, ... for arrival kinds, and `generator`."""
        named = self._chain.named_matrices()
        # Rates that are fixed, or tied between rows, must stay as they are.
        is_free = self._constraints is None and not KINDS[self.kind].shares_phases
        if is_free and (rows := unbalanced_rows(named)).any():
            named = Chain(balanced(self._rates, rows), self.states, None).named_matrices()
        for matrix in named.values():
            matrix.flags.writeable = False
        return named

    @property
    def generator(self) -> Floats:
        """The generator of the whole chain, silent and visible jumps together."""
        return self.matrices["generator"]

    @property
    def labels(self) -> tuple[str, ...]:
        """The distinct observed labels, in order of first row. Empty for arrival kinds."""
        return tuple(dict.fromkeys(self.states or ()))

    @cached_property
    def stationary(self) -> Floats:
        """The long-run share of time in each hidden state."""
        root = int(self._chain.recurrent.argmax())
        order = (np.arange(len(self.generator)) + root) % len(self.generator)
        shares = np.empty(len(order))
        shares[order] = eliminate(self._chain.generator[order[:, None], order])
        shares.flags.writeable = False
        return shares

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_document() == other.to_document()

    def __hash__(self) -> int:
        return hash((self.kind, self.states, self.generator.tobytes()))

    def __repr__(self) -> str:
        return f"Model.from_document({self.to_document()!r})"

    @cached_property
    def _chain(self) -> "Chain":
        return Chain(self._rates, self.states, self._constraints)

    def _check_equilibrium(self) -> None:
        if not self._chain.recurrent.any():
            raise InputError("the model falls into parts that never reach each other; connect its states")
        if not self._chain.visible[self._chain.recurrent].any():
            raise InputError("the model ends in states that give no events; add a rate that leaves them")
        for index, label in enumerate(self.labels):
            if not self._chain.recurrent[self._chain.classes == index].any():
                raise InputError(f"the model never returns to state {label!r}; add a rate that enters it")


class Chain:
    """A model as the algorithms see it. This is kept off `Model`, whose members are a public promise."""

    def __init__(
        self, rates: Floats, states: tuple[str, ...] | None, constraints: Constraints | None
    ) -> None:
        # The stack of matrices, as (matrix, from, to): D0, D1, ... for arrivals, and the generator alone
        # for states. Matrix 0 has a zero diagonal.
        self.rates = rates
        self.constraints = constraints
        self._states = states

    def named_matrices(self) -> dict[str, Floats]:
        arrivals = [self.silent, *self.rates[1:]] if self._states is None else []
        return {f"D{size}": matrix for size, matrix in enumerate(arrivals)} | {"generator": self.generator}

    @cached_property
    def generator(self) -> Floats:
        moves = self.rates.sum(axis=0)
        np.fill_diagonal(moves, 0.0)
        return np.asarray(moves - np.diag(moves.sum(axis=1)))

    @cached_property
    def classes(self) -> Codes:
        """Each row's observed class, as an index into the model's labels."""
        if self._states is None:
            return np.zeros(self.rates.shape[1], dtype=np.int32)
        labels = list(dict.fromkeys(self._states))
        return np.array([labels.index(label) for label in self._states], dtype=np.int32)

    @cached_property
    def visible(self) -> Floats:
        """The rates of the jumps that are observed."""
        if self._states is None:
            return np.asarray(self.rates[1:].sum(axis=0))
        return np.where(self.classes[:, None] != self.classes, self.rates[0], 0.0)

    @cached_property
    def silent(self) -> Floats:
        """The generator without its observed jumps: D0, or the blocks within each class."""
        if self._states is None:
            return np.asarray(self.rates[0] - np.diag(self.rates.sum(axis=(0, 2))))
        return np.asarray(self.generator - self.visible)

    @cached_property
    def recurrent(self) -> Flags:
        """The rows that the chain keeps coming back to."""
        edges = self.generator > 0
        if np.count_nonzero(edges) == edges.size - len(edges):
            return np.ones(len(edges), dtype=np.bool_)
        return recurrent_states(edges)


def chain_of(model: Model) -> Chain:
    return model._chain


def unconstrained(model: Model) -> Model:
    """The same rates, with none of them fixed or tied."""
    return replace(model, _constraints=None)


def model_in(source: object) -> Model:
    """The model that an argument is or holds: a `Model`, a fit, an update, or the document of one."""
    model = Model.from_document(source) if isinstance(source, Mapping) else getattr(source, "model", source)
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(source).__name__}; read_model reads one from a file")
    return model
