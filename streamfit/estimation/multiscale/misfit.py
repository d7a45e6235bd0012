"""How far a model's figures are from a trace's, and the descent that brings them closer."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from streamfit.estimation.multiscale.cascade import Cascade
from streamfit.estimation.multiscale.figures import Models
from streamfit.estimation.multiscale.trace import (
    GAP_SCALES,
    LATE_SHARE,
    SHORTEST_WINDOW,
    UTILISATIONS,
    Limit,
    Profile,
)
from streamfit.support.arrays import Floats

# The weights of the errors, which are all in logarithms, beside a late share's 1. Queues count most.
_WAIT_WEIGHT, _DISPERSION_WEIGHT, _SCV_WEIGHT, _GAP_WEIGHT = 1.0, 0.4, 0.7, 0.5
# A slight pull on each switch towards doing nothing settles what the figures leave open.
_RATIO_WEIGHT = 0.01
# A trace's bursts end more abruptly than a model's, so too slow a server costs more than too fast a one.
# The model aims to have this many times the trace's late share.
_CAUTION = 1.15
# Added to both sides of a comparison of dispersions or SCVs: clockwork has none, and no model is so regular.
LEAST_VARIABILITY = 0.1
# Likewise for mean waits: a hundredth of the service time matters to nobody.
SLIGHT_WAITS = 0.01 * UTILISATIONS
# Small, because the queues of the moved models are right only to first order.
_DIFFERENCE_STEP = 2e-7
# A descent has converged when a step lowers the misfit by less than this share.
_TOLERANCE = 3e-3


class Candidate(NamedTuple):
    cascade: Cascade
    parameters: Floats
    misfit: float  # the sum of squared errors
    steps: int = 0
    converged: bool = False


def candidate_at(cascade: Cascade, parameters: Floats, profile: Profile) -> Candidate:
    inside = np.clip(parameters, *cascade.bounds(profile.length))
    return Candidate(cascade, inside, float(np.square(_errors(cascade, inside[None], profile)).sum()))


def descend(start: Candidate, profile: Profile, most_steps: int) -> Candidate:
    cascade = start.cascade
    if start.converged or not cascade.size:
        return start._replace(converged=True)

    # The solver sizes its first step by the starting point, so it is given offsets, which start at zero.
    least, greatest = cascade.bounds(profile.length)
    origin = np.clip(start.parameters, least + _TOLERANCE, greatest - _TOLERANCE)

    def residuals(offsets: Floats) -> Floats:
        return np.asarray(_errors(cascade, (origin + offsets)[None], profile)[0])

    def jacobian(offsets: Floats) -> Floats:
        moved = origin + offsets + _DIFFERENCE_STEP * np.eye(cascade.size + 1, cascade.size, k=-1)
        errors = _errors(cascade, moved, profile)
        return np.asarray((errors[1:] - errors[0]).T / _DIFFERENCE_STEP)

    found = least_squares(
        residuals,
        np.zeros(cascade.size),
        jacobian,
        bounds=(least - origin, greatest - origin),
        ftol=_TOLERANCE,
        max_nfev=most_steps,
    )
    return Candidate(cascade, origin + found.x, 2 * found.cost, start.steps + found.nfev, found.status > 0)


def models_at(cascade: Cascade, points: Floats) -> Models:
    return Models(*map(np.array, zip(*map(cascade.matrices, points), strict=True)))


def _errors(cascade: Cascade, points: Floats, profile: Profile) -> Floats:
    """One row of weighted errors for each of these nearly equal vectors of parameters."""
    models, loads = models_at(cascade, points), len(UTILISATIONS)
    targets, rates, shares, weights = np.reshape(profile.limits, (-1, len(Limit._fields))).T
    targets, rates = np.append(profile.targets, targets), np.append(profile.capacities, rates)
    rate_matrices = models.rate_matrices(np.append(1 / UTILISATIONS, rates))
    waits = models.mean_waits(rate_matrices[:, :loads], 1 / UTILISATIONS)
    late = models.late(rate_matrices[:, loads:], rates, targets)
    dispersions = models.dispersions(SHORTEST_WINDOW, len(profile.dispersions))
    aims = np.append(np.full(len(profile.targets), _CAUTION * LATE_SHARE), shares)
    # A tail, or a periodic trace's dispersion, can be missed by decades. Arcsinh tames that.
    tails = np.arcsinh(log_ratio(late, aims, np.finfo(float).tiny))
    matched, bounded = np.hsplit(tails, [len(profile.targets)])
    return np.hstack(
        [
            _WAIT_WEIGHT * log_ratio(waits, profile.mean_waits, SLIGHT_WAITS),
            matched,
            np.maximum(weights * bounded, 0.0),
            _DISPERSION_WEIGHT * np.arcsinh(log_ratio(dispersions, profile.dispersions, LEAST_VARIABILITY)),
            _SCV_WEIGHT * log_ratio(models.scv(), profile.scv, LEAST_VARIABILITY),
            _GAP_WEIGHT * log_ratio(models.outlasting(GAP_SCALES), profile.outlasting, 0.0),
            _RATIO_WEIGHT * np.array([cascade.switches_in(point)[:, -1] for point in points]),
        ]
    )


def log_ratio(model: Floats, trace: Floats | float, floor: Floats | float) -> Floats:
    return np.asarray(np.log(np.maximum(model, 0.0) + floor) - np.log(trace + floor))
