"""What `fit`, `score` and `decode` return."""

from dataclasses import dataclass, fields

import numpy as np

from streamfit.model.chain import Model
from streamfit.support.arrays import Document, Floats, Integers, finite_or_none


@dataclass(frozen=True, kw_only=True)
class ScoreResult:
    """How well a model explains a record, as `score` returns it.

    >>> from streamfit import score
    >>> score(Model.mmpp([[0]], [1.0]), [0.0, 1.0, 3.0]).events
    2
    """

    loglik: float
    events: int  # the gaps, dwells or counted events that the likelihood covers
    loglik_per_event: float
    baseline_loglik: float  # of the best model with no hidden states
    gain_per_event: float  # over that baseline
    ks_distance: float | None
    breaks: int
    segments: int  # unbroken stretches, such as bursts
    dead_time: float | None  # that the likelihood corrects for
    resolution: float | None  # the tick over which ties were spread
    notes: tuple[str, ...]  # everything that was done to the record, and any reason for doubt
    observed_rate: float | None = None  # the record's own events over its observed time; None for samples
    backtest: Document | None = None  # given a queue option: the record's own waits beside the model's

    def to_document(self) -> Document:
        """The result as `--json` prints it."""
        document = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.backtest is None:
            del document["backtest"]
        for name, value in document.items():
            if isinstance(value, float):
                document[name] = finite_or_none(value)
            elif isinstance(value, tuple):
                document[name] = list(value)
            elif isinstance(value, Model):
                document[name] = value.to_document()
        return document


@dataclass(frozen=True, kw_only=True)
class FitResult(ScoreResult):
    """A fitted model, with its score on the record it was fitted to, as `fit` returns it.

    >>> from streamfit import fit
    >>> round(fit([0.0, 1.0, 3.0, 6.0], phases=1).summary["rate"], 3)
    0.5
    """

    model: Model
    standard_errors: Document
    summary: Document
    method: str
    iterations: int
    stop_reason: str  # "converged" or "iteration_limit"
    parameters: int  # how many numbers the data can settle; BIC counts these
    bic: float
    orders: tuple[Document, ...] = ()  # with `phases="auto"`, each order tried
    shapes: tuple[Document, ...] = ()  # with `kind="auto"`, each model tried


@dataclass(frozen=True, kw_only=True, eq=False)
class Decoding:
    """The hidden state just after each event, as `decode` returns it. A state is a row of the model.

    >>> from streamfit import decode
    >>> decode(Model.mmpp([[-1, 1], [0.1, -0.1]], [100, 1]), [0.0, 0.01, 0.02, 2.0, 4.0]).spells
    [(0.0, 0.02, 0), (0.02, 4.0, 1)]
    """

    method: str
    times: Floats
    states: Integers
    probabilities: Floats  # (event, state)
    notes: tuple[str, ...]  # everything that was done to the record
    _gap_states: Integers  # -1 for a break

    @property
    def spells(self) -> list[tuple[float, float, int]]:
        """Each unbroken stretch in one state, as (start, end, state)."""
        edges = np.flatnonzero(np.diff(self._gap_states, prepend=-2, append=-2))
        times, states = self.times[edges].tolist(), self._gap_states[edges[:-1]].tolist()
        return [spell for spell in zip(times[:-1], times[1:], states, strict=True) if spell[2] >= 0]

    def to_document(self) -> Document:
        """The spells, as `--json` prints them."""
        spells = [{"start": start, "end": end, "state": state} for start, end, state in self.spells]
        return {"method": self.method, "spells": spells, "notes": list(self.notes)}
