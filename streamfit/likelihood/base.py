"""What every likelihood offers the estimators."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from streamfit.events.record import Events, extent_of
from streamfit.model.family import Family
from streamfit.support.arrays import Codes, Floats, Integers

# Estimates stay below this many jumps in the record's shortest gap, so that none can grow without limit.
_CEILING_JUMPS = 1e3


# What a compiled pass reads; see `timed.two_phase`.
Record = tuple[Integers, Integers, Integers, Floats, Floats, Codes]
_NO_TABLE = np.empty((0, 0), np.int64)
_NO_RECORD = _NO_TABLE, _NO_TABLE, np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, np.int32)
NO_PASSES = 0, _NO_RECORD


def rate_ceiling(elapsed: float, shortest_gap: float) -> float:
    return _CEILING_JUMPS / min(shortest_gap, elapsed or 1e-300)


class Statistics(NamedTuple):
    """One forward-backward pass. EM's step is jumps / exposure; the score is jumps / rate - exposure."""

    loglik: float  # -inf where the model cannot produce the record; the rest is then meaningless
    jumps: Floats  # (rate,)
    exposure: Floats  # (rate,)
    filter: Floats  # (phase,): the hidden state after the last event, within its class, zero-padded

    @classmethod
    def from_row(cls, row: Floats, rates: int) -> "Statistics":
        """A row of `Likelihood.evaluate_each`, which holds the four fields end to end."""
        return cls(row.item(0), row[1 : rates + 1], row[rates + 1 : 2 * rates + 1], row[2 * rates + 1 :])


class Trace(NamedTuple):
    """The forward recursion's result for each gap, given those before it."""

    filters: Floats  # (gap, phase): the hidden state as the gap began, within its class
    residuals: Floats  # (gap,): the gap's quantile, uniform under the model; NaN where there is none


class Likelihood(ABC):
    """One record's likelihood as a function of a family's rates."""

    # The relative step in a rate for finite differences of the score: well above the score's rounding error.
    difference_step = 1e-5

    def __init__(self, family: Family, events: Events) -> None:
        self.family, self.events = family, events
        self.steps, self.elapsed = extent_of(events)[:2]

    @property
    def ceiling(self) -> float:
        """The upper bound on estimates: a rate far above any that the record could resolve."""
        return rate_ceiling(self.elapsed, extent_of(self.events).shortest)

    @abstractmethod
    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        """One forward-backward pass, from the filter `start` or else from equilibrium."""

    def evaluate_each(self, rates: Floats, starts: Floats | None = None) -> Floats:
        """`evaluate` for each row of `rates` and `starts`, with each result packed into one row."""
        each = map(self.evaluate, rates) if starts is None else map(self.evaluate, rates, starts)
        return np.array([np.concatenate(([found.loglik], *found[1:])) for found in each])

    def compiled_passes(self) -> tuple[int, Record]:
        """The address of a kernel that other kernels can call for `evaluate_each`, or 0, and its record."""
        return NO_PASSES

    @abstractmethod
    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        """The forward recursion, gap by gap. Filters are NaN from the first impossible gap on."""
