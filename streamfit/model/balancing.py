"""Rounding a model's rates so that its rows sum to zero in floating point, as other tools insist."""

import math
from collections.abc import Mapping

import numpy as np

from streamfit.support.arrays import Flags, Floats

# BuTools refuses a row whose sum is further from zero than 1e-12. This leaves room for another order of sums.
_TOLERANCE = 2.5e-13


def unbalanced_rows(matrices: Mapping[str, Floats]) -> Flags:
    """The rows that miss zero, in the generator or in the sum of the D matrices."""
    parts = [matrix for name, matrix in matrices.items() if name != "generator"]
    totals = np.array([matrices["generator"], sum(parts) if parts else matrices["generator"]])
    misses = np.maximum(abs(totals.sum(axis=2)), abs(totals[..., ::-1].cumsum(axis=2)[..., -1]))
    return np.asarray(misses.max(axis=0) > _TOLERANCE)


def balanced(rates: Floats, rows: Flags) -> Floats:
    """The stack of rates (see `Chain`), with these rows rounded to the last binary place of their totals.

    Every sum of such a row's rates is exact, in any order. No rate moves by more than 5e-16 of the total, and
    none becomes zero.
    """
    rounded = rates.copy()
    for row in np.flatnonzero(rows):
        own = rates[:, row]
        # With a margin, since rounding up may take the total past a power of two.
        place = math.ulp(own.sum() * (1 + 1e-9))
        rounded[:, row] = np.maximum(np.rint(own / place), own > 0) * place
    return rounded
