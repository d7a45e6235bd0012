"""Noticing that counts have left the range that the model allows them.

Large counts that drift out of that range are all but impossible under every iterate alike. So no CUSUM rises,
and the steps cannot follow.
"""

import math

import numpy as np

from streamfit.events.operations import between, informative
from streamfit.events.record import Events
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.support.arrays import Floats

# In log-likelihood an interval: a model that spans a day's swing trails one block's own curve by less.
_TOLERATED = 3.0
# Fewer intervals show no spread.
_FEWEST_INTERVALS = 4


def have_strayed(family: Family, rates: Floats, block: Events) -> bool:
    """Whether the rates that have just learned the block fit it far worse than a normal curve of its own.

    Both its halves must, so that one wild count is not enough.
    """
    if block.form != "counts" or len(block) < 2 * _FEWEST_INTERVALS:
        return False
    middle = len(block.gaps) // 2
    halves = between(block, 0, middle), between(block, middle)
    return all(likelihood_of(family, half).evaluate(rates).loglik < _least_expected(half) for half in halves)


def _least_expected(block: Events) -> float:
    assert block.marks is not None
    seen = informative(block)
    counts, lengths = block.marks[1:][seen], block.gaps[seen]
    if len(counts) < _FEWEST_INTERVALS or not lengths.sum():
        return -math.inf
    variance = max(np.mean((counts - lengths * counts.sum() / lengths.sum()) ** 2), counts.mean(), 1.0)
    return -len(counts) * (math.log(2 * math.pi * math.e * variance) / 2 + _TOLERATED)
