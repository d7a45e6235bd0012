"""Apparent dwells when those shorter than a dead time τ are missed (Hawkes, Jalali and Colquhoun).

An apparent dwell of length τ + u in class A has the matrix density R(u) Q_AF exp(Q_FF τ), where R(u) is the
chance of being in A at u with no resolved sojourn in F. It is exact for u < 2τ, as one polynomial in each of
the two spans, and beyond that a sum of exponentials whose rates are the roots of det(sI - H(s)).
Everything here takes a stack of generators, so that a gradient's many evaluations share each call.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.model.arrays import Floats, Integers

Complexes = NDArray[np.complex128]

# The quadrature for H(s) keeps its precision while rates stay under this many per dead time.
FASTEST = 30.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


class Apparent(NamedTuple):
    """One class's density, with time in dead times. A is its states and F the other class's."""

    uniform: float  # q: the polynomials are to be multiplied by exp(-q x), x in [0, 1)
    series: Floats  # (model, span, power, A, F)
    roots: Complexes  # (model, A)
    residues: Complexes  # (model, root, A, F)
    crossing: Floats  # (model, A, F): the density's integral


def apparent(generators: Floats, inside: Integers, outside: Integers) -> Apparent:
    """For generators in units of one over the dead time."""
    count, order, _ = generators.shape
    uniform = float(-generators.diagonal(axis1=1, axis2=2).min())
    terms = int(uniform + 6 * math.sqrt(uniform)) + 10 + order
    within, leaving = generators[:, inside[:, None], inside], generators[:, inside[:, None], outside]
    returning = generators[:, outside[:, None], inside]

    away = _series(generators[:, outside[:, None], outside], uniform, terms)
    stayed = away.sum(axis=1) * math.exp(-uniform)
    ending = leaving @ stayed
    # Van Loan's matrix: its corner integrates over the one resolved sojourn that R must not count.
    doubled = np.zeros((count, 2 * order, 2 * order))
    doubled[:, :order, :order] = doubled[:, order:, order:] = generators
    doubled[:, outside[:, None], order + inside] = stayed @ returning
    powers = _series(doubled, uniform, terms)
    first = powers[:, :, :order, :order]
    second = (first.sum(axis=1) * math.exp(-uniform))[:, None] @ first - powers[:, :, :order, order:]
    series = np.stack([first, second], axis=1)[..., inside[:, None], inside] @ ending[:, None, None]

    at_nodes = np.einsum("np,mpij->mnij", _NODES[:, None] ** np.arange(terms), away)
    excursions = (
        leaving[:, None]
        @ at_nodes
        @ returning[:, None]
        * (_WEIGHTS * np.exp(-uniform * _NODES))[:, None, None]
    )
    roots, residues = _asymptote(within, excursions)
    crossing = np.linalg.solve(-(within + excursions.sum(axis=1)), ending)
    return Apparent(uniform, np.ascontiguousarray(series), roots, residues @ ending[:, None], crossing)


def equilibrium(own: Apparent, other: Apparent) -> Floats:
    """(model, A): the state one dead time into an apparent dwell, in the long run."""
    cycle = own.crossing @ other.crossing
    size = cycle.shape[1]
    start = np.linalg.solve((np.eye(size) - cycle + 1).swapaxes(1, 2), np.ones((len(cycle), size, 1)))
    return np.asarray(np.maximum(start[:, :, 0], 0.0))


def leaving_density(own: Apparent, beyond: Floats) -> Floats:
    """(time, A): the first model's density of ending `beyond` dead times after the first, from each state."""
    span = np.minimum(beyond, 2).astype(int)
    x = np.where(span < 2, beyond - span, 0.0)[:, None]
    exact = np.einsum("tp,tpi->ti", x ** np.arange(own.series.shape[2]), own.series[0].sum(axis=3)[span % 2])
    late = (np.exp(beyond[:, None] * own.roots[0]) @ own.residues[0].sum(axis=2)).real
    return np.asarray(np.where(span[:, None] < 2, exact * np.exp(-own.uniform * x), late))


def _series(matrices: Floats, uniform: float, terms: int) -> Floats:
    """(M + qI)^p / p!, all non-negative."""
    identity = np.eye(matrices.shape[1])
    shifted, powers = matrices + uniform * identity, np.empty((len(matrices), terms, *identity.shape))
    powers[:, 0] = identity
    for power in range(1, terms):
        powers[:, power] = powers[:, power - 1] @ shifted / power
    return powers


def _asymptote(within: Floats, excursions: Floats) -> tuple[Complexes, Complexes]:
    """Root i is a fixed point of H(s)'s i-th eigenvalue, found by Newton's method from zero."""
    count, size, _ = within.shape
    roots, own = np.zeros((count, size), dtype=np.complex128), np.arange(size)
    models, flat = np.arange(count)[:, None], excursions.reshape(count, len(_NODES), -1)
    for _ in range(80):
        weights = np.exp(-roots[:, :, None] * _NODES)
        matrix = within[:, None] + (weights @ flat).reshape(count, size, size, size)
        slope = np.eye(size) + ((weights * _NODES) @ flat).reshape(count, size, size, size)
        values, vectors = np.linalg.eig(matrix)
        # The small imaginary part keeps the two roots of a complex pair in a fixed order.
        picked = np.argsort(values.real + 1e-6 * values.imag, axis=2)[models, own, own]
        right, left = vectors[models, own, :, picked], np.linalg.inv(vectors)[models, own, picked]
        norms = np.einsum("mri,mrij,mrj->mr", left, slope, right)
        step = (values[models, own, picked] - roots) / norms
        roots += step / np.maximum(1, abs(step) / 3)
        if (abs(step) <= 1e-11 * abs(roots) + 1e-16).all():
            return roots, right[..., :, None] * left[..., None, :] / norms[..., None, None]
    raise np.linalg.LinAlgError("the roots did not converge")
