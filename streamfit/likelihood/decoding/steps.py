"""What each gap does to the hidden state, as a product of a few matrices from a table."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, is_in_sweeps
from streamfit.likelihood.counts.exact import ExactCounts
from streamfit.likelihood.counts.exponentials import exponentials
from streamfit.likelihood.counts.large import LargeCounts
from streamfit.likelihood.counts.likelihood import MOST_SCORED_EXACTLY
from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Codes, Floats

# A gap's 53 bits lie within this many digits of this many bits, and each digit takes one matrix.
_DIGITS, _DIGIT_BITS = 10, 6
_BASE = 1 << _DIGIT_BITS
# A chunk has at most this many gaps, and where each may need a matrix of its own, this many entries.
_CHUNK_GAPS, _CHUNK_ENTRIES = 1 << 14, 1 << 22


class Steps(NamedTuple):
    """Consecutive gaps. Each row of a matrix has its own scale, so that a long gap loses no fast state."""

    matrices: Floats  # (matrix, from, to)
    scales: Floats  # (matrix, from): the logarithm of a factor on that row
    factors: Codes  # (gap, place): the matrices to multiply, in order; -1 for none


class Route(NamedTuple):
    """A whole record, whose steps are made a chunk at a time."""

    start: Floats  # the hidden state after the first event
    chunks: list[slice]  # of gaps
    steps: Callable[[slice], Steps]
    approximated: set[int]  # filled by `steps`: the start of each chunk whose counts were too large


def route_of(model: Model, events: Events) -> Route:
    """The events' marks must already be the model's classes or batch sizes (see `choice.align`)."""
    return _counted_route(model, events) if events.form == "counts" else _timed_route(model, events)


def _timed_route(model: Model, events: Events) -> Route:
    """For times, dwells and samples: a stretch with nothing seen, and then what the mark shows."""
    chain, size, is_sampled = chain_of(model), len(model.generator), events.form == "samples"
    # A segment starts just after an event, unless the clock chose the moment.
    is_timed_by_clock = is_sampled or is_in_sweeps(events)
    entry = model.stationary if is_timed_by_clock else model.stationary @ chain.visible
    if model.labels:
        # The states that each mark allows; the last is the unseen one.
        allowed = np.vstack([chain.classes == np.arange(len(model.labels))[:, None], np.ones(size)])
        jumps = allowed[:, None] * (np.eye(size) if is_sampled else chain.visible)
        if is_timed_by_clock:
            jumps[-1] = np.eye(size)
    else:
        allowed, jumps = np.ones((len(chain.rates), size)), chain.rates
    restarts = np.repeat((allowed * entry)[:, None], size, axis=1)
    lowest, powers, scales = _powers(chain.generator if is_sampled else chain.silent, events.gaps)
    matrices = np.concatenate([powers, jumps, restarts])
    scales = np.concatenate([scales, np.zeros((2 * len(jumps), size))])
    marks = np.broadcast_to(1, len(events.gaps) + 1) if events.marks is None else events.marks

    def steps(chunk: slice) -> Steps:
        gaps, ends = events.gaps[chunk], np.minimum(marks[1:][chunk], len(jumps) - 1)
        factors = np.empty((len(gaps), _DIGITS + 1), np.int32)
        factors[:, -1] = len(powers) + ends + len(jumps) * np.isnan(gaps)
        left = np.nan_to_num(gaps)
        level = _leading_level(left)
        for place in range(_DIGITS):
            digit = np.floor(np.ldexp(left, -_DIGIT_BITS * level))
            factors[:, place] = np.where(digit > 0, (level - lowest) * _BASE + digit, -1)
            left, level = left - np.ldexp(digit, _DIGIT_BITS * level), level - 1
        return Steps(matrices, scales, factors)

    start = restarts[min(marks[0], len(jumps) - 1), 0]
    return Route(start / start.sum(), _chunks(events, _CHUNK_GAPS), steps, set())


def _leading_level(gaps: Floats) -> Codes:
    """The power of the base that each gap's first digit counts."""
    return np.asarray((np.frexp(gaps)[1] - 1) // _DIGIT_BITS)


def _powers(generator: Floats, gaps: Floats) -> tuple[int, Floats, Floats]:
    """The lowest level that these gaps need, then exp(generator digit base^level) by level and digit."""
    size, positive = len(generator), gaps > 0
    extremes = np.array([gaps.min(where=positive, initial=1.0), gaps.max(where=positive, initial=1.0)])
    shortest, longest = _leading_level(extremes).tolist()
    levels = range(shortest - _DIGITS + 1, longest + 1)
    table, scales = np.tile(np.eye(size), (_BASE, len(levels), 1, 1)), np.zeros((_BASE, len(levels), size))
    for row, level in enumerate(levels):
        exponent = np.ldexp(generator, _DIGIT_BITS * level)
        halvings = max(math.frexp(abs(exponent).max())[1], 0)
        step = exponentials(np.ldexp(exponent, -halvings)[None]), np.zeros((1, size))
        for _ in range(halvings):
            step = _product(*step, *step)
        table[1, row], scales[1, row] = step[0][0], step[1][0]
    for digit in range(2, _BASE):
        table[digit], scales[digit] = _product(table[digit - 1], scales[digit - 1], table[1], scales[1])
    return levels[0], table.swapaxes(0, 1).reshape(-1, size, size), scales.swapaxes(0, 1).reshape(-1, size)


def _product(left: Floats, left_scales: Floats, right: Floats, right_scales: Floats) -> tuple[Floats, Floats]:
    """Of two stacks of matrices with scaled rows."""
    with np.errstate(divide="ignore"):
        weights = np.log(left) + right_scales[:, None]
    largest = weights.max(axis=2, keepdims=True)
    product = np.exp(weights - largest) @ right
    sums = product.sum(axis=2, keepdims=True)
    return product / sums, left_scales + (largest + np.log(sums))[..., 0]


def _counted_route(model: Model, events: Events) -> Route:
    """Intervals of one length and count share a matrix. The last matrix is for breaks."""
    assert events.marks is not None
    chain, size, counts = chain_of(model), len(model.generator), events.marks[1:]
    rate, approximated = float((model.stationary @ chain.visible).sum()), set[int]()

    def steps(chunk: slice) -> Steps:
        observed = ~np.isnan(events.gaps[chunk])
        pairs = np.stack([counts[chunk], events.gaps[chunk]], axis=1)[observed]
        distinct, cases = np.unique(pairs, axis=0, return_inverse=True)
        matrices, scales = np.empty((len(distinct) + 1, size, size)), np.zeros((len(distinct) + 1, size))
        if seen := int(np.count_nonzero(distinct[:, 0] != UNSEEN)):
            given = distinct[:seen, 0].astype(np.int64), distinct[:seen, 1], size
            found = None
            if given[0][-1] <= MOST_SCORED_EXACTLY:
                found = ExactCounts(*given).cases(chain.silent, chain.visible, rate)
            if found is None or not found.matrices.any(axis=(1, 2)).all():  # beyond the exact table
                found = LargeCounts(*given).cases(chain.silent, chain.visible, rate)
                approximated.add(chunk.start)
            matrices[:seen] = found.matrices
        if seen < len(distinct):
            matrices[seen:-1] = exponentials(chain.generator * distinct[seen:, 1, None, None])
        matrices[-1] = model.stationary
        factors = np.full((len(observed), 1), len(distinct), np.int32)
        factors[observed, 0] = cases.ravel()
        return Steps(matrices, scales, factors)

    chunks = _chunks(events, min(_CHUNK_GAPS, _CHUNK_ENTRIES // size**2))
    return Route(model.stationary, chunks, steps, approximated)


def _chunks(events: Events, length: int) -> list[slice]:
    total = len(events.gaps)
    return [slice(first, min(first + length, total)) for first in range(0, total, length)]
