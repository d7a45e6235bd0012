"""The likelihood of exactly timed events (Mark and Ephraim, eq. 16), by the fastest accurate algorithm."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood, Record, Statistics, Trace
from streamfit.likelihood.blocks import assemble, collect, layout_of
from streamfit.likelihood.timed.branches import branches_of, branches_pass
from streamfit.likelihood.timed.closed_form import closed_form_trace
from streamfit.likelihood.timed.eigenbasis import eigenbasis_pass
from streamfit.likelihood.timed.logarithmic import logarithmic_pass
from streamfit.likelihood.timed.spectrum import decompose
from streamfit.likelihood.timed.two_phase import Passes, closed_form_passes, eigenbasis_passes
from streamfit.likelihood.timed.uniformization import uniformization_pass
from streamfit.model.family import Family
from streamfit.support.addresses import address_of
from streamfit.support.arrays import Codes, Floats

Algorithm = Literal["closed_form", "branches", "eigenbasis", "uniformization", "logarithmic"]
# Fastest first. Each gives NaN where it would be inaccurate, and the next one is tried.
ALGORITHMS: tuple[Algorithm, ...] = ("closed_form", "branches", "eigenbasis", "uniformization", "logarithmic")

_NO_TRACE = _NO_STARTS = np.empty((0, 2))
_NOT_ENCODED = np.empty(0), np.empty(0, np.int32)
# A record with this many gaps tries the eigenbasis on its start first, since a failed pass is wasted.
_TRIAL_FROM_GAPS = 15_000
# The trial takes one gap in this many, so it adds 2% to a pass.
_TRIAL_DIVISOR = 50


class TimedLikelihood(Likelihood):
    """The events' marks must already be the family's classes or batch sizes (see `choice.align`)."""

    def __init__(
        self, family: Family, events: Events, algorithms: tuple[Algorithm, ...] = ALGORITHMS
    ) -> None:
        super().__init__(family, events)
        self._layout = layout_of(family)
        self._gaps = np.ascontiguousarray(events.gaps)
        self._has_closed_form = (
            algorithms[0] == "closed_form" and family.phases in ((1,), (2,)) and len(family.allowed) == 2
        )
        self._algorithms = algorithms
        # The kernel that does a whole evaluation, if one applies, and what it reads.
        self._passes: tuple[Passes, Record] | None = None
        if self._has_closed_form:
            self._passes = closed_form_passes, (*self._layout[1:], self._gaps, *_NOT_ENCODED)
        elif len(self._layout.width) == 2 and "eigenbasis" in algorithms:
            self._passes = eigenbasis_passes, (*self._layout[1:], self._gaps, *self._encoded)

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        found = self._in_one_kernel(rates[None], _NO_STARTS if start is None else start[None])
        if found is not None:
            return Statistics.from_row(found[0], len(rates))
        blocks, vectors = self._prepare(rates, start)
        loglik, adjoint = self._run(blocks, vectors, self._algorithms, _NO_TRACE)
        if start is None:
            adjoint[self._equilibrium_block, 0] += vectors[2]
        jumps, exposure = collect(self._layout.entries, self._layout.phases, rates, adjoint)
        return Statistics(loglik, jumps, exposure, vectors[1])

    def evaluate_each(self, rates: Floats, starts: Floats | None = None) -> Floats:
        found = self._in_one_kernel(rates, _NO_STARTS if starts is None else starts)
        return super().evaluate_each(rates, starts) if found is None else found

    def compiled_passes(self) -> tuple[int, Record]:
        if self._passes is None:
            return super().compiled_passes()
        run, record = self._passes
        return address_of(run, record, 0, 0, 0, 0.0, _NO_STARTS, _NO_STARTS, _NO_STARTS), record

    def _in_one_kernel(self, rates: Floats, starts: Floats) -> Floats | None:
        """`evaluate_each` by one kernel; None where that does not apply or fails."""
        if self._passes is None:
            return None
        (run, record), length = self._passes, len(self._gaps)
        rest = self.steps, self.elapsed, rates, starts, np.empty((len(rates), 2 * rates.shape[1] + 3))
        needs_trial = length >= _TRIAL_FROM_GAPS and not self._has_closed_form
        if needs_trial and not run(record, 0, length // _TRIAL_DIVISOR, *rest):
            return None
        return rest[-1] if run(record, 0, length, *rest) else None

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        rows = np.full((len(self._gaps), len(self._layout.width) + 1), np.nan)
        blocks, vectors = self._prepare(rates, start)
        if not (self._has_closed_form and closed_form_trace(blocks, self._gaps, vectors[0], rows)):
            self._run(blocks, vectors, ("uniformization", "logarithmic"), rows)
        return Trace(rows[:, :-1], np.where(self.events.observed, -np.expm1(rows[:, -1]), np.nan))

    @cached_property
    def _encoded(self) -> tuple[Floats, Codes]:
        return _gaps_and_codes(self._gaps, self.events.marks, len(self.family.phases))

    @property
    def _equilibrium_block(self) -> int:
        """The break code whose rows are the equilibrium of the first class."""
        return int(len(self._layout.phases) ** 2 + self._layout.ends[self._encoded[1][0], 0])

    def _prepare(self, rates: Floats, start: Floats | None) -> tuple[Floats, Floats]:
        """The blocks, and the `vectors` that an algorithm starts from and fills."""
        width, entries, ends, phases = self._layout
        blocks, vectors = assemble(entries, phases, len(ends), len(width), rates), np.zeros((3, len(width)))
        vectors[0] = blocks[self._equilibrium_block, 0] if start is None else start
        return blocks, vectors

    def _run(
        self, blocks: Floats, vectors: Floats, algorithms: tuple[Algorithm, ...], trace: Floats
    ) -> tuple[float, Floats]:
        """The log-likelihood and its derivative in the blocks, from the first algorithm that succeeds."""
        width, _, ends, phases = self._layout
        loglik = math.nan
        for algorithm in algorithms:
            adjoint = np.zeros(blocks.shape)
            record = (ends, phases, *self._encoded, vectors, adjoint)
            if algorithm == "branches" and self._passes is None:
                if (branches := branches_of(self.family)) is not None:
                    loglik = branches_pass(
                        (0,) * len(branches), blocks, branches, self._gaps, vectors, adjoint
                    )
            elif algorithm == "eigenbasis" and self._passes is None:
                spectrum = decompose(blocks, phases)
                if self._eigenbasis_passes_trial(blocks, spectrum, vectors):
                    loglik = eigenbasis_pass(width, blocks, spectrum, *record)
            elif algorithm == "uniformization":
                loglik = uniformization_pass(width, blocks, *record, trace)
            elif algorithm == "logarithmic":
                trace.fill(np.nan)
                loglik = logarithmic_pass(blocks, *record, trace)
            if not math.isnan(loglik):
                break
        return loglik, adjoint

    def _eigenbasis_passes_trial(self, blocks: Floats, spectrum: Floats, vectors: Floats) -> bool:
        """Whether the eigenbasis is accurate on the start of a long record; a pass knows only at its end."""
        if len(self._gaps) < _TRIAL_FROM_GAPS:
            return True
        width, _, ends, phases = self._layout
        count, (gaps, codes) = len(self._gaps) // _TRIAL_DIVISOR, self._encoded
        trial = gaps[:count], codes[:count], vectors.copy(), np.zeros(blocks.shape)
        return not math.isnan(eigenbasis_pass(width, blocks, spectrum, ends, phases, *trial))


def _gaps_and_codes(gaps: Floats, marks: Codes | None, classes: int) -> tuple[Floats, Codes]:
    """Gaps with breaks as zeros, and the code of each (see `blocks`)."""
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
