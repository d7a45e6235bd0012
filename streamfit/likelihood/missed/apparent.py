"""Apparent dwells when those shorter than a dead time τ are missed (Hawkes, Jalali and Colquhoun).

An apparent dwell of length τ + u in class A has the matrix density R(u) Q_AF exp(Q_FF τ), where R(u) is the
chance of being in A at u with no resolved sojourn in F. It is exact for u < 2τ, as one polynomial in each of
the two spans, and beyond that a sum of exponentials whose rates are the roots of det(sI - H(s)).
F is the other class, u is called the excess time, and the two spans are [0, τ) and [τ, 2τ).
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.missed.apparent_tables import Complexes, fill_apparent
from streamfit.model.chain import Model
from streamfit.support.arrays import Floats, Integers
from streamfit.support.errors import InputError

# A state may be left at most this many times per dead time; the quadrature for H(s) is imprecise beyond.
MOST_JUMPS_PER_DEAD_TIME = 60.0
# An estimated rate stays below a share of that, since a state may have several ways out.
MOST_ESTIMATED_JUMPS = MOST_JUMPS_PER_DEAD_TIME / 4
# Gauss-Legendre nodes and weights on [0, 1].
_QUADRATURE = (np.array(np.polynomial.legendre.leggauss(24)) + np.array([[1], [0]])) / 2
# The polynomials' terms fall off as a Poisson distribution of mean q. They run this many standard deviations
# past it, and this many terms more for small q.
_SERIES_DEVIATIONS, _SERIES_SPARE_TERMS = 6, 11
# A root whose imaginary part is zero to this many decimals is real.
_REAL_DECIMALS = 12


class Apparent(NamedTuple):
    """One class's density, with time in dead times. A is its states and F the other class's."""

    uniform_rate: float  # q: the polynomials are to be multiplied by exp(-q x), x in [0, 1)
    series: Floats  # (model, span, power, A, F)
    roots: Complexes  # (model, A)
    residues: Complexes  # (model, root, A, F)
    transitions: Floats  # (model, A, F): the density's integral, or the chance of ending in each state


def check_resolvable(model: Model, dead_time: float) -> None:
    """Refuse a model with a state too brief for its apparent dwells to be computed."""
    if -model.generator.min() * dead_time > MOST_JUMPS_PER_DEAD_TIME:
        raise InputError(
            f"the model has a state over {MOST_JUMPS_PER_DEAD_TIME:g} times briefer than the dead time"
        )


def apparent(generators: Floats, inside: Integers, outside: Integers) -> Apparent:
    """The density of dwells in the states `inside`, for each of several generators in units of 1 / τ."""
    count, order, _ = generators.shape
    uniform_rate = float(-generators.diagonal(axis1=1, axis2=2).min())
    # An even number, since the recursions sum even and odd powers in pairs.
    terms = (
        (int(uniform_rate + _SERIES_DEVIATIONS * math.sqrt(uniform_rate)) + _SERIES_SPARE_TERMS + order)
        // 2
        * 2
    )
    size, others = len(inside), len(outside)
    series, systems = np.zeros((count, 2, terms, size, others)), np.empty((count, size, order))
    roots, residues = np.zeros((count, size), complex), np.zeros((count, size, size, others), complex)
    for index, generator in enumerate(np.ascontiguousarray(generators)):
        if index == 1 and not roots[0].imag.round(_REAL_DECIMALS).any():
            roots[1:] = roots[0].real  # the later models are small steps from the first
        parts = series[index], roots[index], residues[index], systems[index]
        if not fill_apparent(generator, inside, outside, uniform_rate, _QUADRATURE, *parts):
            raise np.linalg.LinAlgError("the roots did not converge")
    transitions = np.linalg.solve(systems[..., :size], systems[..., size:]).astype(np.float64)
    return Apparent(uniform_rate, series, roots, residues, transitions)


def apparent_equilibrium(own: Apparent, other: Apparent) -> Floats:
    """(model, A): the state one dead time into an apparent dwell, in the long run."""
    cycle = own.transitions @ other.transitions
    size = cycle.shape[1]
    start = np.linalg.solve((np.eye(size) - cycle + 1).swapaxes(1, 2), np.ones((len(cycle), size, 1)))
    return np.asarray(np.maximum(start[:, :, 0], 0.0))


def leaving_density(own: Apparent, excess: Floats) -> Floats:
    """(time, A): the first model's density of a dwell ending at each excess time, from each state."""
    span = np.minimum(excess, 2).astype(int)
    x = np.where(span < 2, excess - span, 0.0)[:, None]
    exact = np.einsum("tp,tpi->ti", x ** np.arange(own.series.shape[2]), own.series[0].sum(axis=3)[span % 2])
    asymptotic = (np.exp(excess[:, None] * own.roots[0]) @ own.residues[0].sum(axis=2)).real
    return np.asarray(np.where(span[:, None] < 2, exact * np.exp(-own.uniform_rate * x), asymptotic))
