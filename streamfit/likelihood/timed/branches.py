"""Forward-backward for arrivals whose gaps each pass through one branch of stages, such as Erlang's.

The hidden state after an arrival is then just the next branch, and a gap needs one exponential a branch.
With stage rates λ - d δ_s, where λ is the fastest and δ_s lies in [0, 1], a branch of k stages is in its last
at time y with probability

    exp(-λ y) Π_s (q_s y / s) Σ_n h_n(δ) (d y)^n (k - 1)! / (k - 1 + n)!,

where q_s leads from stage s to the next, and h_n is the complete homogeneous polynomial. No term is negative,
and equal rates, which defeat the eigenbasis, need only the first.
"""

import math
from functools import lru_cache

import numpy as np

from streamfit.likelihood.algebra import chunk_at, exponentiate, rescaling_for
from streamfit.likelihood.vectors import Width
from streamfit.model.family import CACHED_FAMILIES, Family
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, inlined, kernel, part

# The blocks of a family with one class and single arrivals (see `blocks`).
_BREAK, _ARRIVAL, _SILENT = 1, 2, 3
# The series takes this many terms, and this many more for each unit of d y. That leaves about this error.
_SERIES_ERROR = 1e-12
_FEWEST_TERMS, _TERMS_A_UNIT, _MOST_TERMS = 14, 3, 128
# A branch is left out of a gap once it has decayed by this much more than the slowest, in logarithms. That
# is safe only if the others give the gap at least this probability.
_NEGLIGIBLE_DECAY, _LEAST_PROBABILITY = 150.0, 1e-15
# A chunk holds this many gaps times branches. All but the last are computed twice, which costs more here than
# leaving the cache does.
_CHUNK_NUMBERS = 1 << 16
# The rows of `figures`, which has a column for each branch: λ less the least λ; d; and its longest gap.
_DECAY, _SPREAD, _REACH = range(3)


@lru_cache(maxsize=CACHED_FAMILIES)
def branches_of(family: Family) -> Integers | None:
    """A row for each branch: its number of stages, then their phases. None unless one has several."""
    if len(family.phases) > 1 or len(family.allowed) != 2 or family.labels:
        return None
    silent, arrivals = family.allowed
    is_first, is_last = ~silent.any(axis=0), ~silent.any(axis=1)
    if (
        max(silent.sum(axis=0).max(), silent.sum(axis=1).max()) != 1
        or arrivals[~np.outer(is_last, is_first)].any()
    ):
        return None
    rows = np.zeros((is_first.sum(), len(silent) + 1), np.int64)
    for row, first in zip(rows, np.flatnonzero(is_first), strict=True):
        stages = [first]
        while not is_last[stages[-1]]:
            stages.append(silent[stages[-1]].argmax())
        row[: len(stages) + 1] = len(stages), *stages
    return rows if rows[:, 0].sum() == len(silent) else None  # the rest would be a loop


@kernel
def branches_pass(
    width: Width, blocks: Floats, branches: Integers, gaps: Floats, vectors: Floats, adjoint: Floats
) -> float:
    """As `eigenbasis_pass`, with NaN gaps for breaks. NaN if a branch's rates differ too much.

    `width` has a zero for each branch, so that the compiler unrolls the loops over them.
    """
    count, length, longest, elapsed = len(width), len(gaps), 0.0, 0.0
    for gap in gaps:
        if gap > 0:
            longest, elapsed = max(longest, gap), elapsed + gap
    slowest, figures, series, onward = _describe(blocks[_SILENT], branches, longest)
    span = min(length, _CHUNK_NUMBERS // count)
    chunks, stray = (length + span - 1) // span, 0.0
    # The matrices of an arrival and of a break among the branches, and the derivatives in them.
    jumps, by_jumps = np.empty((2, count, count)), np.zeros((2, count, count))
    checkpoints, backward, after = np.empty((chunks + 1, count)), np.empty(count), np.empty(count)
    for b in range(count):
        if _terms(figures[_SPREAD, b] * figures[_REACH, b]) > _MOST_TERMS:
            return math.nan
        checkpoints[0, b] = vectors[0, branches[b, 1]]
        for stage in range(2, branches[b, 0] + 1):
            stray += vectors[0, branches[b, stage]]
        for c in range(count):
            jumps[0, b, c] = blocks[_ARRIVAL, branches[b, branches[b, 0]], branches[c, 1]]
            jumps[1, b, c] = blocks[_BREAK, 0, branches[c, 1]]
    if stray:  # the start lies within a branch
        return math.nan
    passed, sums = np.empty((span, count)), np.empty((span, count))
    forwards, rescalings = np.empty((span + 1, count)), np.empty(span)
    visits, moments, loglik = np.zeros(count), np.zeros((count, _MOST_TERMS)), -slowest * elapsed

    for stage in range(2 * chunks - 1):
        chunk = chunk_at(stage, chunks)
        chunk_gaps = gaps[chunk * span :][:span]
        steps = len(chunk_gaps)
        _fill_probabilities(chunk_gaps, branches, figures, series, onward, passed, sums)
        for b in range(count):
            forwards[0, b] = checkpoints[chunk, b]
        log_scale, mass = _forward(width, chunk_gaps, figures, passed, jumps, forwards, rescalings)
        if not mass > 0:
            return math.nan
        if stage < chunks:
            loglik += log_scale
            for b in range(count):
                checkpoints[chunk + 1, b] = forwards[steps, b]
        if stage == chunks - 1:
            loglik += math.log(mass)
            for b in range(count):
                vectors[1, branches[b, 1]], backward[b] = forwards[steps, b] / mass, 1 / mass
        for k in range(steps - 1 if stage >= chunks - 1 else -1, -1, -1):
            gap, is_break = chunk_gaps[k], int(np.isnan(chunk_gaps[k]))
            for b in range(count):
                after[b] = backward[b] * rescalings[k]
            for b in range(count):
                before, ahead = forwards[k, b] * passed[k, b], 0.0
                for c in range(count):
                    by_jumps[is_break, b, c] += before * after[c]
                    ahead += jumps[is_break, b, c] * after[c]
                backward[b] = passed[k, b] * ahead
                if before and not is_break:
                    visits[b] += before * ahead
                    moment, spread = before * ahead * gap / sums[k, b], figures[_SPREAD, b] * gap
                    for term in range(_terms(spread)):
                        moments[b, term] += moment
                        moment *= spread

    for b in range(count):
        stages, vectors[2, branches[b, 1]] = branches[b, 0], backward[b]
        for c in range(count):
            adjoint[_ARRIVAL, branches[b, stages], branches[c, 1]] = by_jumps[0, b, c]
            adjoint[_BREAK, 0, branches[c, 1]] += by_jumps[1, b, c]
        for stage in range(1, stages + 1):
            # The time in a stage is the probability for a branch that has that stage twice.
            phase, coefficient = branches[b, stage], 0.0
            slack = _slack(blocks[_SILENT, phase, phase], slowest, figures, b)
            for term in range(_MOST_TERMS):
                coefficient = (series[b, term] + slack * coefficient) / (stages + term)
                adjoint[_SILENT, phase, phase] += coefficient * moments[b, term]
            if stage < stages:
                following = branches[b, stage + 1]
                adjoint[_SILENT, phase, following] = visits[b] / blocks[_SILENT, phase, following]
    return loglik


@inlined
def _terms(spread: float) -> int:
    return _FEWEST_TERMS + int(min(_TERMS_A_UNIT * spread, _MOST_TERMS)) if spread > _SERIES_ERROR else 1


@inlined
def _slack(diagonal: float, slowest: float, figures: Floats, branch: int) -> float:
    """A stage's δ."""
    spread = figures[_SPREAD, branch]
    return max(figures[_DECAY, branch] + slowest + diagonal, 0.0) / spread if spread else 0.0


@allocating_part
def _describe(silent: Floats, branches: Integers, longest: float) -> tuple[float, Floats, Floats, Floats]:
    """The least λ; `figures`; the coefficients of each branch's series; and its q_s / s."""
    count, slowest = len(branches), math.inf
    figures, series, onward = np.zeros((3, count)), np.zeros((count, _MOST_TERMS)), np.zeros(branches.shape)
    for b in range(count):
        fastest, least = 0.0, math.inf
        for stage in range(1, branches[b, 0] + 1):
            phase = branches[b, stage]
            fastest, least = max(fastest, -silent[phase, phase]), min(least, -silent[phase, phase])
            if stage < branches[b, 0]:
                onward[b, stage] = silent[phase, branches[b, stage + 1]] / stage
        figures[_DECAY, b], figures[_SPREAD, b], slowest = fastest, fastest - least, min(slowest, fastest)
    for b in range(count):
        figures[_DECAY, b] -= slowest
        figures[_REACH, b] = min(
            _NEGLIGIBLE_DECAY / max(figures[_DECAY, b] - figures[_SPREAD, b], 0.0), longest
        )
        series[b, 0] = 1.0
        for stage in range(1, branches[b, 0] + 1):
            slack = _slack(silent[branches[b, stage], branches[b, stage]], slowest, figures, b)
            for term in range(1, _MOST_TERMS):
                series[b, term] += slack * series[b, term - 1] / (branches[b, 0] - 1 + term)
    return slowest, figures, series, onward


@part
def _fill_probabilities(
    gaps: Floats,
    branches: Integers,
    figures: Floats,
    series: Floats,
    onward: Floats,
    passed: Floats,
    sums: Floats,
) -> None:
    """For each gap and branch, the formula above without the least λ, and its series alone. A break has 1."""
    for k in range(len(gaps)):
        for b in range(len(branches)):
            passed[k, b] = -figures[_DECAY, b] * gaps[k] if gaps[k] > 0 else 0.0
    exponentiate(passed.reshape(-1)[: len(gaps) * len(branches)])
    for b in range(len(branches)):
        for k in range(len(gaps)):
            gap, product, total = gaps[k], 0.0, 0.0
            if gap <= figures[_REACH, b]:
                spread = figures[_SPREAD, b] * gap
                for term in range(_terms(spread) - 1, -1, -1):
                    total = total * spread + series[b, term]
                product = total * passed[k, b]
                for stage in range(1, branches[b, 0]):
                    product *= onward[b, stage] * gap
            passed[k, b], sums[k, b] = 1.0 if np.isnan(gap) else product, total


@part
def _forward(
    width: Width,
    gaps: Floats,
    figures: Floats,
    passed: Floats,
    jumps: Floats,
    forwards: Floats,
    rescalings: Floats,
) -> tuple[float, float]:
    """Fill `forwards` from its first row. Returns the logarithm scaled away and the last row's sum, or 0."""
    count, log_scale, mass, shortest_reach = len(width), 0.0, 0.0, math.inf
    for b in range(count):
        mass, shortest_reach = mass + forwards[0, b], min(shortest_reach, figures[_REACH, b])
    for k in range(len(gaps)):
        is_break, kept, earlier, mass = int(np.isnan(gaps[k])), 0.0, mass, 0.0
        for c in range(count):
            entry = 0.0
            for b in range(count):
                entry += forwards[k, b] * passed[k, b] * jumps[is_break, b, c]
            forwards[k + 1, c], mass, kept = entry, mass + entry, kept + forwards[k, c] * passed[k, c]
        rescalings[k] = rescaling_for(mass)
        if not rescalings[k] or (gaps[k] > shortest_reach and kept < _LEAST_PROBABILITY * earlier):
            return 0.0, 0.0
        if rescalings[k] != 1.0:
            log_scale, mass = log_scale - math.log(rescalings[k]), mass * rescalings[k]
            for c in range(count):
                forwards[k + 1, c] *= rescalings[k]
    return log_scale, mass
