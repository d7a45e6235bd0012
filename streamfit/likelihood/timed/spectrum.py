"""Each class's silent block as V Λ V⁻¹ in real arithmetic.

A spectrum is an array (class, 2 width + 2, width): the rows of V, the rows of V⁻¹, and the eigenvalues'
real parts α and imaginary parts β. Complex pairs come first, at positions j and j ^ 1, where Λ is the
rotation block with Λ[j ^ 1, j] = β[j].
"""

import math

import numpy as np

from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, part

# A spectrum's rows of α and β.
REAL_PART, IMAGINARY_PART = -2, -1
# Van Loan's integral divides by the distance between eigenvalues. That must exceed this share of the
# eigenvalue or of one over the mean gap, whichever is less.
_LEAST_EIGENVALUE_DISTANCE = 1e-5
# Beyond this squared condition number of V, changing basis alone would cost six digits.
_LARGEST_SQUARED_CONDITION = 1e12


def decompose(blocks: Floats, phases: Integers) -> Floats:
    """The spectrum of the silent blocks. V⁻¹ is NaN where a block cannot be diagonalised."""
    width = blocks.shape[1]
    from scipy.linalg.lapack import dgeev, dgesv  # two-phase streams start sooner without scipy

    spectrum = np.zeros((len(phases), 2 * width + 2, width))
    for parts, block, size in zip(spectrum, blocks[-len(phases) :], phases.tolist(), strict=True):
        real, imaginary, _, vectors, failed = dgeev(block[:size, :size], compute_vl=0)
        if imaginary.any():
            order = np.argsort(imaginary == 0, kind="stable")
            real, vectors, parts[IMAGINARY_PART, :size] = real[order], vectors[:, order], -imaginary[order]
        *_, inverse, singular = dgesv(vectors, np.eye(size))
        parts[:size, :size] = vectors
        parts[width : width + size, :size] = np.nan if failed or singular else inverse
        parts[REAL_PART, :size] = real
    return spectrum


@allocating_part
def decompose_two(blocks: Floats, phases: Integers) -> Floats:
    """The closed form for one or two phases, whose eigenvalues are always real."""
    spectrum = np.zeros((len(phases), 6, 2))
    for index in range(len(phases)):
        block, parts = blocks[len(blocks) - len(phases) + index], spectrum[index]
        if phases[index] == 1:
            parts[0, 0] = parts[2, 0] = 1.0
            parts[REAL_PART, 0] = block[0, 0]
            continue
        half = (block[0, 0] - block[1, 1]) / 2
        # The root of the quadratic in which nothing cancels.
        pivot = half + math.copysign(math.sqrt(half * half + block[0, 1] * block[1, 0]), half)
        lower, upper = block[1, 0] / pivot, -block[0, 1] / pivot
        determinant = 1.0 - lower * upper
        parts[0, 0], parts[0, 1], parts[1, 0], parts[1, 1] = 1.0, upper, lower, 1.0
        parts[2, 0] = parts[3, 1] = 1.0 / determinant
        parts[2, 1], parts[3, 0] = -upper / determinant, -lower / determinant
        parts[REAL_PART, 0] = block[0, 0] + block[0, 1] * lower
        parts[REAL_PART, 1] = block[1, 1] + block[1, 0] * upper
    return spectrum


@part
def conditioning(spectrum: Floats, phases: Integers, mean_gap: float) -> float:
    """By what factor the eigenbasis magnifies rounding errors; infinite where it cannot be used."""
    width, worst = spectrum.shape[2], 1.0
    for index in range(len(phases)):
        parts, size = spectrum[index], phases[index]
        norm = inverse_norm = 0.0
        for i in range(size):
            for j in range(size):
                norm += parts[i, j] ** 2
                inverse_norm += parts[width + i, j] ** 2
                apart = abs(parts[REAL_PART, i] - parts[REAL_PART, j]) + abs(
                    parts[IMAGINARY_PART, i] - parts[IMAGINARY_PART, j]
                )
                if i != j and not apart > _LEAST_EIGENVALUE_DISTANCE * min(
                    -parts[REAL_PART, i], 1.0 / mean_gap
                ):
                    return math.inf
        if not norm * inverse_norm < _LARGEST_SQUARED_CONDITION:
            return math.inf
        worst = max(worst, math.sqrt(norm * inverse_norm) / size)
    return worst


@allocating_part
def integrate(parts: Floats, size: int, commutator: Floats, gap_weighted: Floats) -> None:
    """Overwrite `commutator`, S, with the sum G of Van Loan's integrals in the eigenbasis.

    G solves ΛᵀG - GΛᵀ = S wherever two eigenvalues differ. On the diagonal blocks it is instead the
    gap-weighted sum of forward times backward: `gap_weighted` holds that for (j, j) and for (j, j ^ 1).
    """
    source = commutator.copy()
    for i in range(size):
        for j in range(size):
            p, q, apart = (
                parts[IMAGINARY_PART, i],
                parts[IMAGINARY_PART, j],
                parts[REAL_PART, i] - parts[REAL_PART, j],
            )
            if i == j and p == 0.0:
                commutator[i, i] = gap_weighted[0, i]
            elif i == j:
                commutator[i, i] = (gap_weighted[0, i] + gap_weighted[0, i ^ 1] - source[i, i ^ 1] / p) / 2
            elif i == j ^ 1 and p != 0.0:
                commutator[i, j] = (gap_weighted[1, i] - gap_weighted[1, j] + source[i, i] / p) / 2
            else:
                here = apart * source[i, j] - p * source[i ^ 1, j] - q * source[i, j ^ 1]
                across = apart * source[i ^ 1, j ^ 1] + p * source[i, j ^ 1] + q * source[i ^ 1, j]
                divisor = (apart**2 + (p - q) ** 2) * (apart**2 + (p + q) ** 2)
                commutator[i, j] = ((apart**2 + p * p + q * q) * here + 2 * p * q * across) / divisor
