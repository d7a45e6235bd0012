"""The roots of a model that is a small step from one whose roots are known, with no eigendecomposition."""

import math

import numpy as np

from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, part

# A root has converged at a step this small, relative to itself.
ROOT_TOLERANCE = 1e-11
# Convergence is cubic, so a search that needs more steps began too far away.
_MOST_STEPS = 6
# Stands for a pivot of zero, which an exact root gives.
_TINY_PIVOT = 1e-100


@allocating_part
def nearby_root(within: Floats, excursions: Floats, nodes: Floats, guess: float, vectors: Floats) -> float:
    """The real root of det(H(s) - sI) nearest to `guess`, by two-sided inverse iteration; or NaN.

    `vectors` gets its right and left null vectors, scaled so that their outer product is its residue.
    """
    size, root = len(within), guess
    matrix, slope, inverse = np.empty((size, size)), np.empty((size, size)), np.empty((size, 2 * size))
    weights, pushed = np.empty(len(nodes)), np.empty((2, size))
    for i in range(size):
        pushed[0, i] = pushed[1, i] = math.sqrt(i + 2)  # orthogonal to no null vector but by chance
    for attempt in range(_MOST_STEPS):
        for node in range(len(nodes)):
            weights[node] = math.exp(-root * nodes[node])
        for i in range(size):
            for j in range(size):
                value, gradient = within[i, j] - root * (i == j), 1.0 * (i == j)
                for node in range(len(nodes)):
                    term = weights[node] * excursions[i, j, node]
                    value, gradient = value + term, gradient + term * nodes[node]
                matrix[i, j], slope[i, j] = value, gradient
        _invert(matrix, inverse)
        _apply(inverse, size, pushed, vectors)
        _apply(slope, 0, vectors, pushed)
        residual = norm = 0.0
        for i in range(size):
            norm += vectors[1, i] * pushed[0, i]
            for j in range(size):
                residual += vectors[1, i] * matrix[i, j] * vectors[0, j]
        root += residual / norm
        for i in range(size):
            vectors[1, i] /= norm
            pushed[0, i] /= math.sqrt(abs(norm))
            pushed[1, i] /= math.sqrt(abs(norm))
        if attempt and abs(residual / norm) <= ROOT_TOLERANCE * abs(root):
            return root
    return math.nan


@part
def _apply(matrix: Floats, first_column: int, vectors: Floats, out: Floats) -> None:
    """The square matrix from this column on, times the right vector, and the left vector times it."""
    for i in range(len(matrix)):
        right = left = 0.0
        for j in range(len(matrix)):
            right += matrix[i, first_column + j] * vectors[0, j]
            left += vectors[1, j] * matrix[j, first_column + i]
        out[0, i], out[1, i] = right, left


@part
def _invert(matrix: Floats, work: Floats) -> None:
    """Gauss-Jordan elimination, which leaves the inverse in the right half of `work`."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            work[i, j], work[i, size + j] = matrix[i, j], 1.0 * (i == j)
    for column in range(size):
        best = column
        for i in range(column + 1, size):
            best = i if abs(work[i, column]) > abs(work[best, column]) else best
        pivot = work[best, column] or _TINY_PIVOT
        for j in range(column, 2 * size):
            work[best, j], work[column, j] = work[column, j], work[best, j]
            work[column, j] /= pivot
        for i in range(size):
            factor = work[i, column] * (i != column)
            for j in range(column, 2 * size):
                work[i, j] -= factor * work[column, j]
