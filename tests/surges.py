"""Traffic that ends in an incident."""

import numpy as np


def surging(usual=20_000, surge=2000, rate=100):
    """The times of Poisson events at `rate`, and then at six times that."""
    gaps = np.random.default_rng(0).exponential(1 / rate, usual + surge)
    gaps[usual:] /= 6
    return gaps.cumsum()
