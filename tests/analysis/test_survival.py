import numpy as np
import pytest
from scipy.stats import gamma

from streamfit.analysis.survival import Survival


def test_stages_whose_rates_differ_by_rounding_are_still_erlang():
    rates = np.array([33.0, 33.0, 33.0, 33.0, np.nextafter(33.0, 0)])
    survival = Survival(np.eye(5)[0], np.diag(rates[:-1], 1) - np.diag(rates), np.ones(5))
    for time in (0.01, 0.1, 0.2, 0.3, 1.0):
        assert survival.beyond(time) == pytest.approx(gamma.sf(time, 5, scale=1 / 33), rel=1e-9)
