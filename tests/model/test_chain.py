import json

import numpy as np
import pytest
from examples import BIVARIATE, BURSTY, CHANNEL, SHAPES, random_model
from scipy.linalg import expm

from streamfit import Events, InputError, Model, simulate
from streamfit.analysis.moments import summarise
from streamfit.analysis.simulation import simulate_stamps
from streamfit.events.operations import stamps_of
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.durations import parse_duration

MMPP = {"kind": "mmpp", "D0": [[-110, 10], [1, -11]], "D1": [[100, 0], [0, 10]]}
STATES = {"kind": "bivariate", "states": ["1", "0"], "generator": [[-1, 1], [2, -2]]}


@pytest.mark.parametrize("shape", SHAPES)
def test_documents_round_trip(shape):
    model = random_model(shape, 3, 1)
    assert Model.from_document({"model": json.loads(json.dumps(model.to_document()))}) == model


def test_a_rounded_diagonal_is_recomputed():
    assert Model.from_document(MMPP | {"D0": [[-110.01, 10], [1, -11]]}) == BURSTY


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "JSON object"),
        (MMPP | {"format": "streamfit.model/2"}, "streamfit.model/2"),
        (MMPP | {"kind": "hmm"}, "kind"),
        (MMPP | {"D0": [[-120, 10], [1, -11]]}, r"D0\[0\]\[0\] is -120"),
        (MMPP | {"D0": [[-90, -10], [1, -11]]}, "negative"),
        (MMPP | {"D0": [[-110, 10], [1]]}, "rows of numbers"),
        (MMPP | {"D0": [[-110, float("nan")], [1, -11]]}, "finite"),
        (MMPP | {"D1": [[99, 1], [0, 10]]}, "diagonal D1"),
        (MMPP | {"D1": [[100]]}, "rows"),
        (MMPP | {"D2": [[1, 0], [0, 1]]}, "bmap"),
        (MMPP | {"generator": [[-50, 50], [1, -1]]}, "not the sum"),
        (MMPP | {"D0": [[-100, 0], [0, -10]]}, "never reach"),
        (MMPP | {"D0": [[-110, 10], [0, 0]], "D1": [[100, 0], [0, 0]]}, "no events"),
        (MMPP | {"D0": (-np.eye(33)).tolist(), "D1": np.eye(33).tolist()}, "limit is 32"),
        (STATES | {"states": ["1"]}, "a label for each"),
        (STATES | {"states": ["1", "1"]}, "distinct labels"),
        (BIVARIATE.to_document() | {"kind": "mmmp"}, "MMMP"),
    ],
)
def test_a_bad_document_is_refused_with_its_cause(document, message):
    with pytest.raises(InputError, match=message):
        Model.from_document(document)


@pytest.mark.parametrize("shape", ["mmpp", "erlang", "bivariate"])
def test_stationary_distribution_is_the_limit(shape):
    model = random_model(shape, 4, 2)
    assert model.stationary == pytest.approx(expm(model.generator * 500)[0])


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


def test_simulation_in_pieces_is_the_same_record():
    times = np.concatenate([piece.times for piece in simulate_stamps(BURSTY, 100_000, 3)])
    assert np.array_equal(times, stamps_of(simulate(BURSTY, 100_000, 3)).times)


@pytest.mark.parametrize(
    ("model", "parameters", "identified"),
    [(BURSTY, 4, 4), (random_model("map", 2, 0), 4, 0), (CHANNEL, 4, 4), (random_model("map", 3, 0), 9, 0)],
)
def test_identification(model, parameters, identified):
    found = identification(Family(model))
    assert (found.parameters, found.identified.sum()) == (parameters, identified)


def test_events_keep_nanoseconds_and_sort_with_a_note():
    times = np.array([1700000000000000001, 1700000000000000200, 1700000000000000100], dtype="datetime64[ns]")
    events = Events.from_times(times)
    assert events.gaps.tolist() == [99e-9, 100e-9]
    assert "sorted" in events.notes[0]


def test_durations():
    assert [parse_duration(text) for text in ("0.25", "30us", "5ms", "5s", "2h")] == [
        0.25,
        3e-5,
        5e-3,
        5,
        7200,
    ]
    with pytest.raises(InputError, match="duration"):
        parse_duration("5 parsecs")
