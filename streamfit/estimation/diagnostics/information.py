"""Observed information, and the standard errors that follow from it.

The relative information is the observed information in the log-rates, divided on both sides by the square
root of each rate's expected jumps. It compares the record with one that shows every hidden jump. So its
eigenvalues lie between 0 and 1, it has no time unit, and it changes slowly as the rates do.
"""

from collections.abc import Sequence

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Document, Floats, finite_or_none

# Measuring the matrix takes one pass for each rate, and using it a cube of their number.
MOST_RATES = 150
# A rate with fewer expected jumps sits on the boundary, where a standard error means nothing.
_BOUNDARY_JUMPS = 0.75
# Beyond this error in its logarithm (a factor of 7), a rate is reported as not identified.
LARGEST_LOG_ERROR = 2.0
# A rate with under one expected jump gets a longer difference step, by up to this factor, so that the change
# in its score stands out from rounding.
_LARGEST_STEP_FACTOR = 1e3
# The floor on expected jumps and on eigenvalues where they are divided by.
_LEAST_INFORMATION = 1e-12
# A direction that the data leave flat gets this error in the log-rates. An infinite one would spread, through
# rounding, to every rate.
_FLAT_LOG_ERROR = 20.0


def relative_information(likelihood: Likelihood, rates: Floats, at: Statistics) -> Floats:
    """The relative information, by finite differences of the score; empty if there are too many rates."""
    if len(rates) > MOST_RATES:
        return np.empty((0, 0))
    scale = np.sqrt(np.maximum(rates * at.exposure, _LEAST_INFORMATION))
    steps = likelihood.difference_step * np.maximum(1.0, np.minimum(1 / scale, _LARGEST_STEP_FACTOR))
    moved = rates * (1 + np.diag(steps))
    jumps, exposure = (
        likelihood.evaluate_each(moved)[:, 1 : 2 * len(rates) + 1].reshape(-1, 2, len(rates)).swapaxes(0, 1)
    )
    curvature = rates * (at.jumps / rates - at.exposure - (jumps / moved - exposure)) / steps[:, None]
    information = (curvature + curvature.T) / (2 * scale * scale[:, None])
    information[~np.isfinite(information)] = 0.0
    # Away from an optimum the matrix can have negative eigenvalues, which are set to zero.
    values, vectors = np.linalg.eigh(information)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)


def log_rate_factor(likelihood: Likelihood, rates: Floats, at: Statistics) -> Floats:
    """A matrix whose product with its transpose is the log-rates' covariance; NaN with too many rates."""
    if not (relative := relative_information(likelihood, rates, at)).size:
        return np.full((len(rates), 1), np.nan)
    return _bounded_factor(relative, rates * at.exposure)


def _bounded_factor(relative: Floats, jumps: Floats) -> Floats:
    scale = np.sqrt(np.maximum(jumps, _LEAST_INFORMATION))
    values, vectors = np.linalg.eigh(relative * scale * scale[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(values, _FLAT_LOG_ERROR**-2)))


def standard_errors(family: Family, rates: Floats, information: Floats | None, jumps: Floats) -> Document:
    """The error of each entry of each of the model's matrices: 0 where it is fixed, None where unknown.

    `information` is the relative information, and `jumps` each rate's expected jumps.
    """
    if isinstance(family, ErlangFamily):
        return standard_errors(family.whole, family.entries(rates), None, jumps)
    factor, known = np.zeros((len(rates), 1)), np.zeros(len(rates), dtype=np.bool_)
    if information is not None and information.size and (interior := jumps >= _BOUNDARY_JUMPS).any():
        values, vectors = np.linalg.eigh(information[np.ix_(interior, interior)])
        structure = identification(family)
        # Changes of hidden basis carry no information, and move only rates that are reported as unknown.
        first = max(int(interior.sum()) - structure.parameters, 0)
        factor = np.zeros((len(rates), len(values) - first))
        factor[interior] = (vectors / np.sqrt(np.maximum(values, _LEAST_INFORMATION)))[:, first:] / np.sqrt(
            jumps[interior, None]
        )
        known = interior & structure.identified & (np.square(factor).sum(axis=1) < LARGEST_LOG_ERROR**2)
        if family.pattern.names and not known[interior & structure.identified].all():
            # A scheme often leaves a few rates open, which must not cost the others their errors.
            factor = np.zeros((len(rates), len(values)))
            factor[interior] = _bounded_factor(information[np.ix_(interior, interior)], jumps[interior])
            known = interior & structure.identified
    if (solution := family.solution) is not None:
        # A dependent rate's error is known only if that of each free rate behind it is.
        factor, known = solution.powers @ factor, abs(solution.powers) @ ~known < 1e-9
        rates = solution.expand(rates)
    known &= np.square(factor).sum(axis=1) < LARGEST_LOG_ERROR**2
    # The covariance is factor @ factor.T, so a sum of rates, such as a diagonal entry, has the sum of rows.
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


def open_rates(family: Family, errors: Document) -> list[str]:
    """Those of a scheme's transitions that have no standard error, by name."""
    if not (names := family.pattern.names):
        return []
    jumps = zip(family.row.tolist(), family.column.tolist(), strict=True)
    return [f"{names[i]} -> {names[j]}" for i, j in jumps if errors["generator"][i][j] is None]


def notes_on_open_rates(names: Sequence[str]) -> tuple[str, ...]:
    return (f"the data leave these rates open, so do not rely on them: {', '.join(names)}",) if names else ()
