"""The likelihood of exactly timed events (Mark and Ephraim, eq. 16), by the cheapest accurate path."""

import math
from typing import Literal

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.likelihood.blocks import assemble, collect, layout_of
from streamfit.likelihood.careful import careful_pass
from streamfit.likelihood.eigenbasis import eigenbasis_pass
from streamfit.likelihood.logarithmic import logarithmic_pass
from streamfit.likelihood.spectrum import decompose
from streamfit.likelihood.two_phase import two_phase_passes
from streamfit.model.arrays import Codes, Floats
from streamfit.model.events import UNSEEN, Events
from streamfit.model.family import Family

Path = Literal["eigenbasis", "careful", "logarithmic"]
PATHS: tuple[Path, ...] = ("eigenbasis", "careful", "logarithmic")

_NO_TRACE = _NO_STARTS = np.empty((0, 0))
# The codes of a short, unbroken record of single arrivals.
_ARRIVALS = np.full(4096, 2, dtype=np.int32)


class TimedLikelihood(Likelihood):
    """The events' marks must already be the family's classes or batch sizes (see `choice.align`)."""

    def __init__(self, family: Family, events: Events, paths: tuple[Path, ...] = PATHS) -> None:
        super().__init__(family, events)
        self._layout, self._paths = layout_of(family), paths
        self._gaps, self._codes = _encode(events, len(family.phases))

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        if found := self._in_one_call(rates[None], _NO_STARTS if start is None else start[None]):
            return Statistics(float(found[0][0]), found[1][0], found[2][0], found[3][0])
        loglik, vectors, adjoint = self._run(rates, start, self._paths, _NO_TRACE)
        if start is None:
            adjoint[self._opening, 0] += vectors[2]
        jumps, exposure = collect(self._layout.entries, self._layout.phases, rates, adjoint)
        return Statistics(loglik, jumps, exposure, vectors[1])

    def evaluate_each(self, rates: Floats, starts: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        return self._in_one_call(rates, starts) or super().evaluate_each(rates, starts)

    def _in_one_call(self, rates: Floats, starts: Floats) -> tuple[Floats, Floats, Floats, Floats] | None:
        width, entries, ends, phases = self._layout
        if len(width) > 2 or self._paths[0] != "eigenbasis":
            return None
        found = two_phase_passes(entries, ends, phases, self._gaps, self._codes, rates, starts)
        return found[:4] if found[4] else None

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        rows = np.full((len(self._gaps), len(self._layout.width) + 1), np.nan)
        self._run(rates, start, PATHS[1:], rows)
        return Trace(rows[:, :-1], np.where(self.events.observed, -np.expm1(rows[:, -1]), np.nan))

    @property
    def _opening(self) -> int:
        """The break code whose rows are the equilibrium of the first class."""
        return int(len(self._layout.phases) ** 2 + self._layout.ends[self._codes[0], 0])

    def _run(
        self, rates: Floats, start: Floats | None, paths: tuple[Path, ...], trace: Floats
    ) -> tuple[float, Floats, Floats]:
        width, entries, ends, phases = self._layout
        blocks = assemble(entries, phases, len(ends), len(width), rates)
        vectors = np.zeros((3, len(width)))
        vectors[0] = blocks[self._opening, 0] if start is None else start
        for path in paths:
            adjoint = np.zeros(blocks.shape)
            record = (ends, phases, self._gaps, self._codes, vectors, adjoint)
            if path == "eigenbasis":
                loglik = eigenbasis_pass(width, blocks, decompose(blocks, phases), *record)
            elif path == "careful":
                loglik = careful_pass(width, blocks, *record, trace)
            else:
                trace.fill(np.nan)
                loglik = logarithmic_pass(blocks, *record, trace)
            if not math.isnan(loglik):
                break
        return loglik, vectors, adjoint


def _encode(events: Events, classes: int) -> tuple[Floats, Codes]:
    """Gaps with breaks as zeros, and the code of each (see `blocks`)."""
    gaps, marks = np.ascontiguousarray(events.gaps), events.marks
    if marks is None and len(events) == len(gaps) <= len(_ARRIVALS):
        return gaps, _ARRIVALS[: len(gaps)]
    broken = np.isnan(gaps)
    if marks is None:
        codes = np.full(len(gaps), 2, dtype=np.int32)
    elif classes == 1:
        codes = marks[1:] + np.int32(1)
    else:
        unseen = marks == UNSEEN
        known = np.where(unseen, np.int32(0), marks)
        codes = known[:-1] * np.int32(classes) + np.where(unseen[1:] & ~broken, known[:-1], known[1:])
    if broken.any():
        gaps = np.where(broken, 0.0, gaps)
        codes[broken] = 1 if classes == 1 else codes[broken] + classes**2
    return gaps, codes
