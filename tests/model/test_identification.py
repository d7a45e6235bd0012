import pytest
from examples import BURSTY, CHANNEL, random_model

from streamfit.model.family import Family
from streamfit.model.identification import identification


@pytest.mark.parametrize(
    ("model", "parameters", "identified"),
    [(BURSTY, 4, 4), (random_model("map", 2, 0), 4, 0), (CHANNEL, 4, 4), (random_model("map", 3, 0), 9, 0)],
)
def test_identification(model, parameters, identified):
    found = identification(Family(model))
    assert (found.parameters, found.identified.sum()) == (parameters, identified)
