"""Apparent dwells when those shorter than a dead time τ are missed (Hawkes, Jalali and Colquhoun).

An apparent dwell of length τ + u in class A has the matrix density R(u) Q_AF exp(Q_FF τ), where R(u) is the
chance of being in A at u with no resolved sojourn in F. It is exact for u < 2τ, as one polynomial in each of
the two spans, and beyond that a sum of exponentials whose rates are the roots of det(sI - H(s)).
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.missed.apparent_tables import Complexes, fill_apparent
from streamfit.model.chain import Model
from streamfit.support.arrays import Floats, Integers
from streamfit.support.errors import InputError

# The quadrature for H(s) keeps its precision while rates stay under this many per dead time.
FASTEST = 30.0
_QUADRATURE = (np.array(np.polynomial.legendre.leggauss(24)) + np.array([[1], [0]])) / 2


class Apparent(NamedTuple):
    """One class's density, with time in dead times. A is its states and F the other class's."""

    uniform: float  # q: the polynomials are to be multiplied by exp(-q x), x in [0, 1)
    series: Floats  # (model, span, power, A, F)
    roots: Complexes  # (model, A)
    residues: Complexes  # (model, root, A, F)
    crossing: Floats  # (model, A, F): the density's integral


def check_resolvable(model: Model, dead_time: float) -> None:
    if -model.generator.min() * dead_time > 2 * FASTEST:
        raise InputError(f"the model has a state over {2 * FASTEST:g} times briefer than the dead time")


def apparent(generators: Floats, inside: Integers, outside: Integers) -> Apparent:
    """For generators in units of one over the dead time."""
    count, order, _ = generators.shape
    uniform = float(-generators.diagonal(axis1=1, axis2=2).min())
    terms = (int(uniform + 6 * math.sqrt(uniform)) + 11 + order) // 2 * 2  # even, as `missed_pass` needs
    size, others = len(inside), len(outside)
    series, systems = np.zeros((count, 2, terms, size, others)), np.empty((count, size, order))
    roots, residues = np.empty((count, size), complex), np.zeros((count, size, size, others), complex)
    for index, generator in enumerate(np.ascontiguousarray(generators)):
        parts = series[index], roots[index], residues[index], systems[index]
        if not fill_apparent(generator, inside, outside, uniform, _QUADRATURE, *parts):
            raise np.linalg.LinAlgError("the roots did not converge")
    crossing = np.linalg.solve(systems[..., :size], systems[..., size:]).astype(np.float64)
    return Apparent(uniform, series, roots, residues, crossing)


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
