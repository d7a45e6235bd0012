"""Matrix exponentials that keep the digits of their smallest entries, and their derivative."""

import math

import numpy as np

from streamfit.support.arrays import Floats

# Terms of exp's series beyond the longest path that matters: full precision for entries of up to 1/2.
_EXTRA_TERMS, _LONGEST_PATH = 14, 32


def exponentials(matrices: Floats) -> Floats:
    """exp of each matrix. Nothing is subtracted where no entry off the diagonal is negative."""
    identity = np.eye(matrices.shape[1])
    shift = float(abs(matrices).max())
    halvings = max(math.frexp(2 * shift)[1], 0)
    scaled, result = (matrices + shift * identity) / 2.0**halvings, identity
    for term in range(_EXTRA_TERMS + min(len(identity), _LONGEST_PATH), 0, -1):
        result = identity + scaled @ result / term
    result = result * math.exp(-shift / 2.0**halvings)
    for _ in range(halvings):
        result = result @ result
    return result


def exponent_derivative(generator: Floats, lengths: Floats, by_exponentials: Floats) -> Floats:
    """The derivative in Q from that in each exp(Q t), by Van Loan's block matrix."""
    order, sizes = len(generator), abs(by_exponentials).max(axis=(1, 2), keepdims=True) + 1e-300
    blocks = np.zeros((len(lengths), 2 * order, 2 * order))
    blocks[:, :order, :order] = blocks[:, order:, order:] = generator.T * lengths[:, None, None]
    blocks[:, :order, order:] = by_exponentials / sizes
    return np.asarray((exponentials(blocks)[:, :order, order:] * sizes * lengths[:, None, None]).sum(axis=0))
