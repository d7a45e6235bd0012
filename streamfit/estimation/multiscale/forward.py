"""The log-likelihood of a fitted model, by a forward pass alone.

`likelihood` also finds derivatives, and compiles its kernels for each number of phases. At 32 phases that
takes several times as long as the whole multiscale fit.
"""

from typing import NamedTuple

import numpy as np

from streamfit.analysis.exponential import expm
from streamfit.analysis.moments import after_events
from streamfit.model.chain import Model
from streamfit.support.arrays import Floats
from streamfit.support.compiling import kernel

# A gap is rounded to whole ticks, and takes one matrix from a table for each digit of their number.
_DIGIT_BITS = 6
# This many digits lie below the shortest stay in a phase, so rounding moves a gap's logarithm by under 1e-7.
_FINE_DIGITS = 4
# A gap's ticks are counted in a 64-bit integer.
_MOST_TICKS = 2.0**62


class ForwardPass(NamedTuple):
    loglik: float
    residuals: Floats  # each gap's predicted quantile; NaN at a break


def forward_pass(model: Model, gaps: Floats) -> ForwardPass:
    """For an MMPP or a MAP. After a break the model starts again in equilibrium."""
    silent, base, longest = model.matrices["D0"], 1 << _DIGIT_BITS, float(np.nanmax(gaps))
    tick = max(1 / (-silent.min() * base**_FINE_DIGITS), longest / _MOST_TICKS)
    levels = round(longest / tick).bit_length() // _DIGIT_BITS + 1
    # exp(D0 tick digit base^level) is exp(logs[level, digit]) table[level, digit].
    table, logs = np.tile(np.eye(len(silent)), (levels, base + 1, 1, 1)), np.zeros((levels, base + 1))
    for level in range(levels):
        if level <= _FINE_DIGITS:
            step, log_step = np.maximum(expm(silent * tick * base**level), 0.0), 0.0
        else:
            step, log_step = table[level - 1, base], logs[level - 1, base]
        for digit in range(base):
            power = table[level, digit] @ step
            table[level, digit + 1] = power / power.max()
            logs[level, digit + 1] = logs[level, digit] + log_step + np.log(power.max())
    densities, survivals = np.zeros(len(gaps)), np.full(len(gaps), np.nan)
    _walk(gaps / tick, table, logs, np.array(model.matrices["D1"]), after_events(model), densities, survivals)
    return ForwardPass(float(densities.sum()), -np.expm1(survivals))


@kernel
def _walk(
    ticks: Floats,
    table: Floats,
    logs: Floats,
    arrivals: Floats,
    start: Floats,
    densities: Floats,
    survivals: Floats,
) -> None:
    """Fill in each gap's log density and log chance of lasting so long, given the gaps before it."""
    phases, scratch = start.copy(), start.copy()
    for k in range(len(ticks)):
        if np.isnan(ticks[k]):
            phases = start.copy()
            continue
        left, level, survival = int(ticks[k] + 0.5), 0, 0.0
        while left:
            digit = left & ((1 << _DIGIT_BITS) - 1)
            survival += logs[level, digit] + _advance(phases, table[level, digit], scratch)
            left, level = left >> _DIGIT_BITS, level + 1
        survivals[k], densities[k] = survival, survival + _advance(phases, arrivals, scratch)


@kernel
def _advance(phases: Floats, matrix: Floats, scratch: Floats) -> float:
    """Multiply the distribution by the matrix and scale it back to a sum of 1. Returns the log of the sum."""
    size, total = len(phases), 0.0
    for j in range(size):
        scratch[j] = 0.0
    for i in range(size):
        share = phases[i]
        for j in range(size):
            scratch[j] += share * matrix[i, j]
    for j in range(size):
        total += scratch[j]
    for j in range(size):
        phases[j] = scratch[j] / total
    return float(np.log(total))
