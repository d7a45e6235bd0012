"""The likelihood of an `ErlangFamily`: a discrete hidden Markov chain whose states emit Erlang gaps.

This is Horváth and Okamura's ER-CHMM. A pass needs no matrix exponential, and costs by branches, not phases.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from streamfit.events.record import Events
from streamfit.likelihood.algebra import exponentiate
from streamfit.likelihood.base import NO_PASSES, Likelihood, Record, Statistics, Trace
from streamfit.likelihood.blocks import layout_of
from streamfit.model.erlang import ErlangFamily
from streamfit.model.markov import eliminate
from streamfit.support.addresses import address_of
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel, part

# The backward pass starts afresh after this many gaps, which bounds the memory. The log-likelihood is exact
# all the same, and the statistics are off only in the few gaps before each such edge.
_CHUNK = 4096
# The columns of a branch's expectations that follow its moves: its gaps' lengths, and their logarithms.
_TIME, _LOG_TIME = -2, -1
_NO_ROWS = np.empty((0, 0))


class Expectations(NamedTuple):
    loglik: float
    moves: Floats  # (branch, next branch)
    time: Floats
    log_time: Floats


class ErlangLikelihood(Likelihood):
    family: ErlangFamily

    def __init__(self, family: ErlangFamily, events: Events) -> None:
        super().__init__(family, events)
        gaps, (tables, _, _, _, _, codes) = np.ascontiguousarray(events.gaps), NO_PASSES[1]
        self._record: Record = tables, tables, family.stages, gaps, np.log(np.maximum(gaps, 1e-300)), codes
        self._width = len(layout_of(family).width)

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        return Statistics.from_row(
            self.evaluate_each(rates[None], None if start is None else start[None])[0], len(rates)
        )

    def evaluate_each(self, rates: Floats, starts: Floats | None = None) -> Floats:
        found, length = np.empty((len(rates), 1 + 2 * rates.shape[1] + self._width)), len(self.events.gaps)
        _passes(self._record, 0, length, 0, 0.0, rates, _NO_ROWS if starts is None else starts, found)
        return found

    def compiled_passes(self) -> tuple[int, Record]:
        return address_of(_passes, self._record, 0, 0, 0, 0.0, _NO_ROWS, _NO_ROWS, _NO_ROWS), self._record

    def expectations(self, stages: Integers, rates: Floats) -> Expectations:
        """The E-step from equilibrium, with these stages in place of the family's."""
        loglik, sums = _expect(stages, rates, *self._record[3:5], np.zeros(len(stages)), _NO_ROWS)
        return Expectations(loglik, sums[:, :_TIME], sums[:, _TIME], sums[:, _LOG_TIME])

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        family, gaps = self.family, self.events.gaps
        begun, filters = np.empty((len(gaps), len(family.stages))), np.zeros((len(gaps), self._width))
        vector = np.zeros(len(family.stages)) if start is None else start[family.first]
        _expect(family.stages, rates, *self._record[3:5], vector, begun)
        filters[:, family.first] = begun
        longer = gammaincc(family.stages, gaps[:, None] * family.speeds_and_moves(rates)[0])
        return Trace(filters, 1 - (begun * longer).sum(axis=1))


@kernel
def _passes(
    record: Record,
    first: int,
    last: int,
    steps: int,
    elapsed: float,
    rates: Floats,
    starts: Floats,
    out: Floats,
) -> bool:
    """As the kernels of `two_phase`, for a record of the stages, the gaps and their logarithms."""
    stages, size = record[2], rates.shape[1]
    count, vector = len(stages), np.empty(len(stages))
    for row in range(len(rates)):
        phase = 0
        for b in range(count):
            vector[b], phase = starts[row, phase] if len(starts) else 0.0, phase + stages[b]
        gaps, logs = record[3][first:last], record[4][first:last]
        out[row, 0], sums = _expect(stages, rates[row], gaps, logs, vector, starts[:0])
        for column in range(1 + 2 * size, out.shape[1]):
            out[row, column] = 0.0
        phase = 0
        for b in range(count):
            visits, weight, weights = 0.0, 0.0, count * (b + 1)
            for c in range(count):
                visits, weight = visits + sums[b, c], weight + rates[row, weights + c]
            out[row, 1 + b], out[row, 1 + size + b] = stages[b] * visits, sums[b, _TIME]
            for c in range(count):
                out[row, 1 + weights + c], out[row, 1 + size + weights + c] = sums[b, c], visits / weight
            out[row, 1 + 2 * size + phase], phase = vector[b], phase + stages[b]
    return True


@kernel
def _expect(
    stages: Integers, rates: Floats, gaps: Floats, logs: Floats, vector: Floats, trace: Floats
) -> tuple[float, Floats]:
    """The log-likelihood and each branch's expectations.

    `vector` is the start, or zeros for equilibrium, and becomes the last filter.
    Unless `trace` is empty, it gets the filter before each gap.
    """
    count, span = len(stages), min(len(gaps), _CHUNK)
    moves, sums, offsets = np.empty((count, count)), np.zeros((count, count + 2)), np.empty(count)
    for b in range(count):
        weight = 0.0
        for c in range(count):
            weight += rates[count * (b + 1) + c]
        for c in range(count):
            moves[b, c] = rates[count * (b + 1) + c] / weight
        offsets[b] = stages[b] * math.log(rates[b]) - math.lgamma(stages[b])
    equilibrium, loglik = eliminate(moves.copy()), 0.0
    if not vector.any():
        for b in range(count):
            vector[b] = equilibrium[b]
    densities, filters = np.empty(span * count), np.empty((span, count))
    backward, ahead = np.empty(count), np.empty(count)
    for first in range(0, len(gaps), _CHUNK):
        own, own_logs = gaps[first : first + span], logs[first : first + span]
        loglik += _fill_densities(stages, rates, offsets, own, own_logs, densities)
        loglik += _forward(own, densities, moves, equilibrium, vector, filters)
        for k in range(len(own) if len(trace) else 0):
            for b in range(count):
                trace[first + k, b] = filters[k, b]
        _backward(own, own_logs, densities, moves, filters, backward, ahead, sums)
    for b in range(count):
        for c in range(count):
            sums[b, c] *= moves[b, c]
    return loglik if loglik == loglik else -math.inf, sums


@part
def _fill_densities(
    stages: Integers, rates: Floats, offsets: Floats, gaps: Floats, logs: Floats, densities: Floats
) -> float:
    """Each gap's density in each branch, over the largest. Returns the logarithm divided out."""
    count, scale = len(stages), 0.0
    for k in range(len(gaps)):
        gap, log, row, largest = gaps[k], logs[k], k * count, -math.inf
        if gap != gap:
            gap = log = 0.0
        for b in range(count):
            densities[row + b] = value = offsets[b] + (stages[b] - 1) * log - rates[b] * gap
            largest = value if value > largest else largest
        for b in range(count):
            densities[row + b] -= largest
        scale += largest if gaps[k] == gaps[k] else 0.0
    exponentiate(densities[: len(gaps) * count])
    return scale


@part
def _forward(
    gaps: Floats, densities: Floats, moves: Floats, equilibrium: Floats, vector: Floats, filters: Floats
) -> float:
    """Also divides each gap's densities by its probability, which is what the backward pass needs."""
    count, product, loglik = len(vector), 1.0, 0.0
    for k in range(len(gaps)):
        row, mass = k * count, 0.0
        for b in range(count):
            filters[k, b] = vector[b]
            mass += vector[b] * densities[row + b]
        if gaps[k] != gaps[k]:
            for b in range(count):
                vector[b] = equilibrium[b]
            continue
        product *= mass
        if product < 1e-150:
            loglik, product = loglik + math.log(product), 1.0
        inverse = 1 / mass
        for b in range(count):
            densities[row + b] *= inverse
        for c in range(count):
            entry = 0.0
            for b in range(count):
                entry += filters[k, b] * densities[row + b] * moves[b, c]
            vector[c] = entry
    return loglik + math.log(product)


@part
def _backward(
    gaps: Floats,
    logs: Floats,
    densities: Floats,
    moves: Floats,
    filters: Floats,
    backward: Floats,
    ahead: Floats,
    sums: Floats,
) -> None:
    """Add to `sums`, whose moves are still to be multiplied by their probabilities."""
    count = len(backward)
    for k in range(len(gaps) - 1, -1, -1):
        for b in range(count):
            ahead[b] = backward[b] if k + 1 < len(gaps) and gaps[k + 1] == gaps[k + 1] else 1.0
        for b in range(count if gaps[k] == gaps[k] else 0):
            density, onward = densities[k * count + b], 0.0
            share = filters[k, b] * density
            for c in range(count):
                onward += moves[b, c] * ahead[c]
                sums[b, c] += share * ahead[c]
            backward[b] = density * onward
            sums[b, count] += share * onward * gaps[k]
            sums[b, count + 1] += share * onward * logs[k]
