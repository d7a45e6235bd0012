import numpy as np
import pytest
from examples import BURSTY, CHANNEL, random_model

from streamfit import simulate
from streamfit.analysis.moments import summarise


@pytest.mark.parametrize("model", [BURSTY, random_model("bmap", 2, 3), random_model("erlang", 3, 0), CHANNEL])
def test_simulation_agrees_with_the_summary(model):
    events, summary = simulate(model, 400_000, seed=1), summarise(model)
    gaps = events.gaps
    sizes = events.marks[1:] if model.kind == "bmap" else np.ones(len(gaps))
    assert sizes.sum() / gaps.sum() == pytest.approx(summary["rate"], rel=0.02)
    assert gaps.var() / gaps.mean() ** 2 == pytest.approx(summary["scv"], rel=0.03)
    assert np.corrcoef(gaps[1:], gaps[:-1])[0, 1] == pytest.approx(summary["lag1_autocorrelation"], abs=0.01)
    counts = np.histogram(gaps.cumsum(), 800, weights=sizes)[0]
    assert counts.var() / counts.mean() == pytest.approx(summary["index_of_dispersion"], rel=0.2)
    for index, label in enumerate(model.labels):
        dwells = gaps[events.marks[:-1] == index]
        assert dwells.mean() == pytest.approx(summary["mean_dwell"][label], rel=0.02)
        assert dwells.sum() / gaps.sum() == pytest.approx(summary["occupancy"][label], rel=0.02)
