import json

import numpy as np
import pytest
from examples import arrivals, random_model
from scipy.linalg import expm

from streamfit import Model


@pytest.mark.parametrize("shape", ["mmpp", "erlang", "bivariate"])
def test_stationary_distribution_is_the_limit(shape):
    model = random_model(shape, 4, 2)
    assert model.stationary == pytest.approx(expm(model.generator * 500)[0])


@pytest.mark.parametrize("decade", range(-9, 13, 3))
def test_exported_rows_sum_to_zero_at_any_scale(decade):
    random = np.random.default_rng(decade + 9)
    for size in (2, 3, 8, 32):
        silent, visible = 10 ** random.uniform(decade - 18, decade, (2, size, size))
        model = arrivals(silent, visible)
        document = json.loads(json.dumps(model.to_document()))
        for total in (np.add(document["D0"], document["D1"]), np.array(document["generator"])):
            assert abs(total.sum(axis=1)).max() < 1e-12
        assert np.min(document["D1"]) > 0
        assert (abs(document["D1"] - visible) <= -5e-16 * np.diag(document["D0"])[:, None]).all()
        assert Model.from_document(document) == model
