"""Forward-backward over a record whose steps fall into cases, each with a matrix of its own."""

import math

import numpy as np

from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel

# A smaller probability counts as zero: it is close to where floats start to lose digits.
_UNDERFLOW = 1e-290


@kernel
def cases_pass(
    matrices: Floats, scales: Floats, cases: Integers, filters: Floats, by_matrices: Floats, by_start: Floats
) -> float:
    """Step k has the matrix `matrices[cases[k]]`, times the exponential of that case's scale.

    `filters` comes with the starting filter and then rows of NaN, which are filled in. Returns the
    log-likelihood; its derivative in each matrix goes to `by_matrices`, and that in the start to `by_start`.
    """
    order = len(by_start)
    totals, loglik = np.zeros(len(cases)), 0.0
    ahead = np.zeros(order)
    for k, case in enumerate(cases):
        for b in range(order):
            ahead[b] = 0.0
            for a in range(order):
                ahead[b] += filters[k, a] * matrices[case, a, b]
            totals[k] += ahead[b]
        if not totals[k] > _UNDERFLOW:
            filters[k].fill(np.nan)
            return -np.inf
        for b in range(order):
            filters[k + 1, b] = ahead[b] / totals[k]
        loglik += math.log(totals[k]) + scales[case]
    by_start.fill(1.0)
    for k in range(len(cases) - 1, -1, -1):
        for b in range(order):
            ahead[b] = by_start[b] / totals[k]
        for a in range(order):
            by_start[a] = 0.0
            for b in range(order):
                by_matrices[cases[k], a, b] += filters[k, a] * ahead[b]
                by_start[a] += matrices[cases[k], a, b] * ahead[b]
    return loglik
