import pytest
from examples import random_model
from scipy.linalg import expm


@pytest.mark.parametrize("shape", ["mmpp", "erlang", "bivariate"])
def test_stationary_distribution_is_the_limit(shape):
    model = random_model(shape, 4, 2)
    assert model.stationary == pytest.approx(expm(model.generator * 500)[0])
