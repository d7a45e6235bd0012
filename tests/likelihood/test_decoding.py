"""Decoding against a sum over every path of hidden states."""

from itertools import product

import numpy as np
import pytest
from examples import BIVARIATE, BURSTY, arrivals, random_model
from scipy.linalg import expm

from streamfit import Events, InputError, Model, decode, simulate
from streamfit.likelihood.decoding import steps

BRANCHES = arrivals([[0, 9, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [6, 0, 3], [0.2, 0, 0.8]])


def arrival_case(model, sizes=None):
    gaps, matrices = [0.03, 0.4, 0.011, 0.2, 0.07], model.matrices
    start = model.stationary @ (model.generator - matrices["D0"])
    each = [
        expm(matrices["D0"] * gap) @ matrices[f"D{sizes[k] if sizes else 1}"] for k, gap in enumerate(gaps)
    ]
    each.insert(3, np.tile(start, (len(start), 1)))
    return model, Events.from_gaps(gaps, sizes, [0, 0, 0, 1, 1]), start, each


def dwell_case(is_sampled):
    generator, shown = BIVARIATE.generator, np.array(BIVARIATE.states)
    if is_sampled:
        each = [expm(generator * 0.01) * (shown == label) for label in "2112"]
        return (
            BIVARIATE,
            Events.from_samples(list("22112"), 0.01),
            BIVARIATE.stationary * (shown == "2"),
            each,
        )
    silent, lengths = generator * (shown[:, None] == shown), [0.01, 0.05, 0.002, 0.02]
    each = [expm(silent * length) @ (generator - silent) for length in lengths]
    start = BIVARIATE.stationary @ (generator - silent) * (shown == "2")
    return BIVARIATE, Events.from_dwells(list("2121"), lengths), start, each


def count_case():
    counts, matrices = [9, 0, np.nan, 2, 14], BURSTY.matrices
    counting = expm(0.1 * (np.kron(np.eye(15), matrices["D0"]) + np.kron(np.eye(15, k=1), matrices["D1"])))
    each = [expm(0.1 * BURSTY.generator) if np.isnan(n) else counting[:2, 2 * n : 2 * n + 2] for n in counts]
    return BURSTY, Events.from_counts(counts, 0.1), BURSTY.stationary, each


CASES = {
    "mmpp": lambda: arrival_case(BURSTY),
    "map": lambda: arrival_case(random_model("map", 3, 1)),
    "branches": lambda: arrival_case(BRANCHES),
    "batches": lambda: arrival_case(random_model("bmap", 2, 0), [1, 3, 2, 1, 2]),
    "dwells": lambda: dwell_case(False),
    "samples": lambda: dwell_case(True),
    "counts": count_case,
}


def every_path(start, matrices):
    paths = np.array(list(product(range(len(start)), repeat=len(matrices) + 1)))
    weights = start[paths[:, 0]]
    for k, matrix in enumerate(matrices):
        weights = weights * matrix[paths[:, k], paths[:, k + 1]]
    marginals = np.array([np.bincount(column, weights) for column in paths.T]) / weights.sum()
    return marginals, paths[weights.argmax()].tolist()


@pytest.mark.parametrize("name", CASES)
def test_each_method_equals_the_sum_over_every_path(name, monkeypatch):
    monkeypatch.setattr(steps, "_CHUNK_GAPS", 4)
    model, events, start, matrices = CASES[name]()
    smoothed, path = every_path(start, matrices)
    filtered = np.array([every_path(start, matrices[:k])[0][-1] for k in range(len(matrices) + 1)])
    assert decode(model, events).probabilities == pytest.approx(smoothed, abs=1e-11)
    assert decode(model, events, "filtered").probabilities == pytest.approx(filtered, abs=1e-11)
    assert decode(model, events, "viterbi").states.tolist() == path


def test_a_dwell_of_a_million_lifetimes_loses_no_state():
    model = Model.bivariate([[-1e6, 1e6], [1, -1]], ["brief", "long"])
    events = Events.from_dwells(["long", "brief", "long"], [1.0, 1.0, 1.0])
    for method in ("smoothed", "viterbi"):
        assert decode(model, events, method).states.tolist() == [1, 0, 1, 0]


def test_times_stay_the_records_own_across_an_outage_and_merged_batches():
    times = simulate(BURSTY, 500).times
    times[300:] += 1000
    result = decode(BURSTY, times, max_gap=100)
    assert result.times == pytest.approx(times)
    assert sum(end - start for start, end, _ in result.spells) == pytest.approx(
        times[-1] - times[0] - (times[300] - times[299])
    )
    assert decode(random_model("bmap", 2, 0), [1.0, 2.0, 2.0, 3.5]).times.tolist() == [1.0, 2.0, 3.5]


def test_what_cannot_be_decoded_is_named():
    with pytest.raises(InputError, match="smoothed, filtered or viterbi"):
        decode(BURSTY, [0.0, 1.0], "best")
    with pytest.raises(InputError, match="cannot produce event 3"):
        decode(random_model("erlang", 3, 0), [0.0, 1.0, 1.0, 2.0], resolution="off")
    with pytest.raises(InputError, match="single arrivals"):
        decode(BIVARIATE, Events.from_counts([1, 2], 1))
