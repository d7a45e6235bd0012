"""The compiled part of `apparent`: one generator's polynomials, and the roots and residues of its tail."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from streamfit.likelihood.missed.nearby_roots import ROOT_TOLERANCE, nearby_root
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, kernel, part

Complexes = NDArray[np.complex128]

# Roots that differ by less than this share are one. It is well above the error that the search leaves.
_SAME_ROOT = 1e-8
# Near zero, Newton's method has converged at a step this small.
_ROOT_ABSOLUTE_TOLERANCE = 1e-16
# A root is the one that was guessed if it is within this share of the way to any other guess.
_NEAR_GUESS = 0.25
# H(s) grows as exp(-s), so a longer step could overshoot far.
_LONGEST_NEWTON_STEP = 3
# Enough such steps to reach the fastest root allowed, with most left over for converging.
_MOST_NEWTON_STEPS = 80
# Eigenvalues are ranked by real part plus this much of the imaginary, so a complex pair keeps its order.
_IMAGINARY_TIE_BREAK = 1e-6


@kernel
def fill_apparent(
    generator: Floats,
    inside: Integers,
    outside: Integers,
    uniform_rate: float,
    quadrature: Floats,
    series: Floats,
    roots: Complexes,
    residues: Complexes,
    system: Floats,
) -> bool:
    """Fill one model of an `Apparent`, and `system` with [-H(0), Q_AF exp(Q_FF)]. False if roots fail.

    `roots` comes in holding those of a nearby model, or zeros.
    """
    order, size, others, terms = len(generator), len(inside), len(outside), series.shape[1]
    within, leaving = _submatrix(generator, inside, inside), _submatrix(generator, inside, outside)
    returning = _submatrix(generator, outside, inside)
    outside_series = _series(_submatrix(generator, outside, outside), uniform_rate, terms)
    outside_decay = _exponential(outside_series, uniform_rate)
    ending, resolved = _product(leaving, outside_decay), _product(outside_decay, returning)

    # Van Loan's matrix: its corner integrates over the one resolved sojourn that R must not count.
    doubled = np.zeros((2 * order, 2 * order))
    for i in range(order):
        for j in range(order):
            doubled[i, j] = doubled[order + i, order + j] = generator[i, j]
    for i in range(others):
        for j in range(size):
            doubled[outside[i], order + inside[j]] = resolved[i, j]
    powers = _series(doubled, uniform_rate, terms)
    whole = _exponential(powers, uniform_rate)
    for power in range(terms):
        for i in range(size):
            for j in range(size):
                later = -powers[power, inside[i], order + inside[j]]
                for k in range(order):
                    later += whole[inside[i], k] * powers[power, k, inside[j]]
                for k in range(others):
                    series[0, power, i, k] += powers[power, inside[i], inside[j]] * ending[j, k]
                    series[1, power, i, k] += later * ending[j, k]

    excursions = _excursions(leaving, outside_series, returning, uniform_rate, quadrature)
    for i in range(size):
        for j in range(size + others):
            system[i, j] = -within[i, j] - excursions[i, j].sum() if j < size else ending[i, j - size]
    found, any_complex = True, False
    guesses, vectors = roots.copy(), np.empty((2, size))
    for index in range(size):
        guess, room = guesses[index].real, math.inf
        if guess and size > 2:  # smaller matrices have their eigenvalues in closed form
            for other in range(size):
                room = room if other == index else min(room, abs(guesses[other].real - guess))
            root = nearby_root(within, excursions, quadrature[0], guess, vectors)
            if abs(root - guess) < _NEAR_GUESS * room and root < 0:
                roots[index] = root
                for j in range(size):
                    for k in range(others):
                        for i in range(size):
                            residues[index, i, k] += vectors[0, i] * vectors[1, j] * ending[j, k]
                continue
        roots[index], went_complex = _root(
            within, excursions, quadrature[0], index, roots[index], ending, residues[index]
        )
        found &= roots[index].real < 0
        any_complex |= went_complex
    return found and (not any_complex or _is_a_full_set(roots))


@allocating_part
def _excursions(
    leaving: Floats, outside_series: Floats, returning: Floats, uniform_rate: float, quadrature: Floats
) -> Floats:
    """The integrand of H(s) for missed visits to F: Q_AF exp(Q_FF x) Q_FA at each node x, times its weight.

    `outside_series` is the series of Q_FF.
    """
    (size, others), nodes = leaving.shape, quadrature.shape[1]
    sums, left_row = np.zeros((size, size, nodes)), np.empty(others)
    weights = quadrature[1] * np.exp(-uniform_rate * quadrature[0])
    for power in range(len(outside_series)):  # without `_product`, whose small arrays would cost the most
        for i in range(size):
            for k in range(others):
                left_row[k] = 0.0
                for first in range(others):
                    left_row[k] += leaving[i, first] * outside_series[power, first, k]
            for j in range(size):
                back = 0.0
                for k in range(others):
                    back += left_row[k] * returning[k, j]
                for node in range(nodes):
                    sums[i, j, node] += back * weights[node]
        for node in range(nodes):
            weights[node] *= quadrature[0, node]
    return sums


@part
def _is_a_full_set(roots: Complexes) -> bool:
    """Off the real axis, two searches can end at one root. A full set has each once, with its conjugate."""
    for root in roots:
        copies = conjugates = 0
        for other in roots:
            copies += abs(other - root) <= _SAME_ROOT * abs(root)
            conjugates += abs(other - root.conjugate()) <= _SAME_ROOT * abs(root)
        if copies != 1 or conjugates != 1:
            return False
    return True


@allocating_part
def _root(
    within: Floats,
    excursions: Floats,
    nodes: Floats,
    index: int,
    guess: complex,
    ending: Floats,
    residue: Complexes,
) -> tuple[complex, bool]:
    """One root of det(sI - H(s)), or NaN; and whether the search left the real axis.

    The root is where H(s)'s eigenvalue of rank `index` equals s, found by Newton's method from `guess`.
    Its term of the asymptotic density goes to `residue`.
    """
    size, root, value, went_complex = len(within), guess, 0j, False
    matrix, slope = np.empty((size, size), np.complex128), np.empty((size, size), np.complex128)
    below, above = -math.inf, math.inf
    for _ in range(_MOST_NEWTON_STEPS):
        for i in range(size):
            for j in range(size):
                matrix[i, j], slope[i, j] = within[i, j], 1.0 if i == j else 0.0
        for node in range(len(nodes)):
            weight = cmath.exp(-root * nodes[node]) if root.imag else math.exp(-root.real * nodes[node]) + 0j
            for i in range(size):
                for j in range(size):
                    matrix[i, j] += weight * excursions[i, j, node]
                    slope[i, j] += weight * (nodes[node] * excursions[i, j, node])
        value, right, left = _eigentriple(matrix, index, value)
        went_complex |= abs(value.imag) > _SAME_ROOT * abs(value)
        norm = 0j
        for i in range(size):
            for j in range(size):
                norm += left[i] * slope[i, j] * right[j]
        if not 0 < abs(norm) < math.inf:
            break
        step = (value - root) / norm
        below, above = (root.real, above) if value.real > root.real else (below, root.real)
        if not went_complex and abs(step) > (above - below) / 2 > _SAME_ROOT * abs(root):
            # Where two eigenvalues nearly cross, Newton's steps can cycle, so the bracket is halved instead.
            root = (below + above) / 2 + 0j
            continue
        root += step / max(1.0, abs(step) / _LONGEST_NEWTON_STEP)
        if abs(step) <= ROOT_TOLERANCE * abs(root) + _ROOT_ABSOLUTE_TOLERANCE:
            for i in range(size):
                for j in range(size):
                    for k in range(ending.shape[1]):
                        residue[i, k] += right[i] * left[j] / norm * ending[j, k]
            return root, went_complex
    return complex(math.nan, 0.0), went_complex


@allocating_part
def _eigentriple(matrix: Complexes, rank: int, last: complex) -> tuple[complex, Complexes, Complexes]:
    """An eigenvalue, counted from the lowest, with its right and left vectors scaled to a product of 1.

    Off the real axis ranks are not stable, so the eigenvalue nearest to a complex `last` is taken.
    """
    size = len(matrix)
    values, vectors = np.empty(size, np.complex128), np.ones((2, size), np.complex128)
    if size == 1:
        return matrix[0, 0], vectors[0], vectors[1]
    if size == 2:
        half = (matrix[0, 0] - matrix[1, 1]) / 2
        spread = cmath.sqrt(half * half + matrix[0, 1] * matrix[1, 0])
        pivot = half + (spread if (half * spread.conjugate()).real >= 0 else -spread)
        if pivot == 0:
            return matrix[0, 0], vectors[0] * 0j, vectors[1]
        lower, upper = matrix[1, 0] / pivot, -matrix[0, 1] / pivot
        values[0], values[1] = matrix[0, 0] + matrix[0, 1] * lower, matrix[1, 1] + matrix[1, 0] * upper
    else:
        values, basis = np.linalg.eig(matrix)
    picked = 0
    for i in range(size):
        below = 0
        for j in range(size):
            below += (
                values[j].real + _IMAGINARY_TIE_BREAK * values[j].imag
                < values[i].real + _IMAGINARY_TIE_BREAK * values[i].imag
            )
        picked = i if below == rank else picked
    for i in range(size if abs(last.imag) > _SAME_ROOT * abs(last) else 0):
        picked = i if abs(values[i] - last) < abs(values[picked] - last) else picked
    if size == 2:
        vectors[0, 1 - picked] = lower if picked == 0 else upper
        vectors[1, picked] = 1 / (1 - lower * upper)
        vectors[1, 1 - picked] = -(upper if picked == 0 else lower) * vectors[1, picked]
    else:
        inverse = np.linalg.inv(basis)
        for i in range(size):
            vectors[0, i], vectors[1, i] = basis[i, picked], inverse[picked, i]
    return values[picked], vectors[0], vectors[1]


@allocating_part
def _series(matrix: Floats, uniform_rate: float, terms: int) -> Floats:
    """(M + qI)^p / p!, all non-negative."""
    size = len(matrix)
    powers = np.zeros((terms, size, size))
    for i in range(size):
        powers[0, i, i] = 1.0
        for power in range(1, terms):
            for k in range(size):
                weight = powers[power - 1, i, k] / power
                if weight:
                    powers[power, i, k] += weight * uniform_rate
                    for j in range(size):
                        powers[power, i, j] += weight * matrix[k, j]
    return powers


@allocating_part
def _exponential(powers: Floats, uniform_rate: float) -> Floats:
    """exp(M), from its series."""
    result, weight = np.zeros(powers.shape[1:]), math.exp(-uniform_rate)
    for power in range(len(powers)):
        for i in range(len(result)):
            for j in range(len(result)):
                result[i, j] += weight * powers[power, i, j]
    return result


@allocating_part
def _submatrix(matrix: Floats, rows: Integers, columns: Integers) -> Floats:
    result = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for j in range(len(columns)):
            result[i, j] = matrix[rows[i], columns[j]]
    return result


@allocating_part
def _product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result
