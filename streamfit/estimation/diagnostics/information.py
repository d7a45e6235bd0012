"""Observed information, and the standard errors that follow from it.

Information is kept as a share: the matrix in log-rates, divided on both sides by the root of each rate's
expected jumps. Its eigenvalues lie between 0 and 1, it has no time unit, and it changes slowly.
"""

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Document, Floats, finite_or_none

# Measuring the matrix takes one pass for each rate, and using it a cube of their number.
MOST_RATES = 150
# A rate with fewer expected jumps sits on the boundary, where a standard error means nothing.
_FEWEST_JUMPS = 0.75
# Beyond this error in its logarithm, a rate is reported as not identified.
_WIDEST_ERROR = 2.0


def relative_information(likelihood: Likelihood, rates: Floats, at: Statistics) -> Floats:
    """The observed information, by differences of the exact score; empty for more than MOST_RATES rates."""
    if len(rates) > MOST_RATES:
        return np.empty((0, 0))
    scale = np.sqrt(np.maximum(rates * at.exposure, 1e-12))
    steps = likelihood.difference_step * np.maximum(1.0, np.minimum(1 / scale, 1e3))
    moved = rates * (1 + np.diag(steps))
    jumps, exposure = (
        likelihood.evaluate_each(moved)[:, 1 : 2 * len(rates) + 1].reshape(-1, 2, len(rates)).swapaxes(0, 1)
    )
    curvature = rates * (at.jumps / rates - at.exposure - (jumps / moved - exposure)) / steps[:, None]
    share = (curvature + curvature.T) / (2 * scale * scale[:, None])
    share[~np.isfinite(share)] = 0.0
    values, vectors = np.linalg.eigh(share)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def standard_errors(family: Family, rates: Floats, share: Floats | None, jumps: Floats) -> Document:
    """The error of each entry of each of the model's matrices: 0 where it is fixed, None where unknown."""
    factor, known = np.zeros((len(rates), 1)), np.zeros(len(rates), dtype=np.bool_)
    if share is not None and share.size and (inside := jumps >= _FEWEST_JUMPS).any():
        values, vectors = np.linalg.eigh(share[np.ix_(inside, inside)])
        structure = identification(family)
        # Changes of hidden basis carry no information, and move only rates that are reported as unknown.
        first = max(int(inside.sum()) - structure.parameters, 0)
        factor = np.zeros((len(rates), len(values) - first))
        factor[inside] = (vectors / np.sqrt(np.maximum(values, 1e-12)))[:, first:] / np.sqrt(
            jumps[inside, None]
        )
        known = inside & structure.identified & (np.square(factor).sum(axis=1) < _WIDEST_ERROR**2)
    if (solution := family.solution) is not None:
        factor, known = solution.powers @ factor, abs(solution.powers) @ ~known < 1e-9
        rates = solution.expand(rates)
    # Rows of this factor of the covariance add up as the rates do, which gives the diagonals' errors too.
    entries = np.zeros((*family.allowed.shape, factor.shape[1]))
    entries[family.matrix, family.row, family.column] = np.where(
        known[:, None], factor * rates[:, None], np.nan
    )[family.rate]
    diagonal = np.diag_indices(len(family.classes))
    moves = entries.sum(axis=0)
    moves[diagonal] = 0.0
    moves[diagonal] = moves.sum(axis=1)
    named = {}
    if family.states is None:
        entries[0][diagonal] = entries.sum(axis=(0, 2))
        named = {f"D{size}": matrix for size, matrix in enumerate(entries)}
    named["generator"] = moves
    return {name: finite_or_none(np.linalg.norm(matrix, axis=2)) for name, matrix in named.items()}
