import numpy as np
from examples import BURSTY, two_branches

from streamfit import Update
from streamfit.service.metrics.per_stream import Reading, matrix_entries, matrix_samples
from streamfit.tracking.update import FORMAT


def reading_of(model):
    head = {"format": FORMAT, "stream": "lan", "started": 0, "events": 1, "time": 1, "reason": "step"}
    return Reading(None, Update.from_document(head | {"model": model.to_document()}), None, {}, {}, {})


def test_only_a_small_model_has_series_for_its_zeros():
    small, large = reading_of(BURSTY), reading_of(two_branches())
    assert len(matrix_samples(small)) == matrix_entries(small) == 12
    rates = sum(map(np.count_nonzero, two_branches().matrices.values()))
    assert len(matrix_samples(large)) == matrix_entries(large) == rates <= 4 * 10 + 2 * 2**2
