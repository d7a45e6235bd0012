"""The matrix exponential, safe for stages whose rates are nearly equal."""

import numpy as np
import scipy.linalg

from streamfit.support.arrays import Floats


def expm(matrix: Floats) -> Floats:
    """SciPy's shortcut for a triangular matrix loses every digit if two diagonal entries differ by rounding.

    An unconnected block with entries on both sides of the diagonal keeps it from taking that shortcut.
    """
    size = matrix.shape[-1]
    padded = np.zeros((*matrix.shape[:-2], size + 2, size + 2), matrix.dtype)
    padded[..., :size, :size], padded[..., size:, size:] = matrix, [[-1e-9, 1e-9], [1e-9, -1e-9]]
    return np.asarray(scipy.linalg.expm(padded)[..., :size, :size])
