from dataclasses import replace

import numpy as np
import pytest
from examples import BURSTY, SHAPES, arrivals, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import forward_backward

from streamfit import Events, simulate
from streamfit.events.marks import UNSEEN
from streamfit.likelihood.timed.likelihood import ALGORITHMS, TimedLikelihood
from streamfit.model.family import Family

GENERAL_ALGORITHMS = ("eigenbasis", "uniformization", "logarithmic")
cases = given(st.sampled_from(SHAPES), st.sampled_from([1, 2, 3, 4, 5, 8]), st.integers(0, 10_000))


def evaluate(model, events, algorithms=ALGORITHMS, start=None):
    family = Family(model)
    return TimedLikelihood(family, events, algorithms).evaluate(family.rates_of(model), start)


def with_breaks(events):
    gaps, marks = events.gaps.copy(), events.marks
    gaps[[7, 20]] = np.nan
    if events.labels:
        marks = marks.copy()
        marks[[7, -1]] = UNSEEN
    return replace(events, gaps=gaps, marks=marks)


@pytest.mark.parametrize("algorithm", GENERAL_ALGORITHMS)
@settings(max_examples=70)
@cases
def test_each_algorithm_matches_the_oracle(algorithm, shape, phases, seed):
    model = random_model(shape, phases, seed)
    events = with_breaks(simulate(model, 40, seed))
    loglik = evaluate(model, events, (algorithm,)).loglik
    if np.isnan(loglik):
        assert algorithm == "eigenbasis"
        assert shape in ("erlang", "stiff")
    else:
        # The last resort has no correction for the squarings that a stiff matrix needs.
        tolerance = 1e-5 if (algorithm, shape) == ("logarithmic", "stiff") else 1e-8
        assert loglik == pytest.approx(forward_backward(model, events)[0], abs=tolerance * len(events))


@pytest.mark.parametrize("algorithm", GENERAL_ALGORITHMS)
@settings(max_examples=50)
@cases
def test_expected_statistics_and_filter_match_the_oracle(algorithm, shape, phases, seed):
    model = random_model(shape, phases, seed)
    family, events = Family(model), simulate(model, 40, seed)
    rows = [np.flatnonzero(family.classes == (events.marks[k] if model.states else 0)) for k in (0, -1)]
    padded, start = np.zeros(max(2, 1 << (phases - 1).bit_length())), np.zeros(len(family.classes))
    padded[: len(rows[0])] = start[rows[0]] = 1 / len(rows[0])
    statistics = evaluate(model, events, (algorithm,), padded)
    if np.isnan(statistics.loglik):
        assert algorithm == "eigenbasis"
        return
    _, times, silent, visible, final = forward_backward(model, events, start)
    jumps = family.spread(statistics.jumps)
    tolerance = 1e-4 if shape == "stiff" else 1e-6  # expm loses digits on a stiff Van Loan matrix
    if (algorithm, shape) == ("logarithmic", "stiff"):
        tolerance = 1e-3  # as above
    assert jumps.sum(axis=0) == pytest.approx(silent + visible, rel=tolerance, abs=1e-6)
    assert statistics.exposure == pytest.approx(times[family.row], rel=tolerance, abs=1e-9)
    assert statistics.filter[: len(rows[1])] == pytest.approx(final[rows[1]], abs=1e-7)


@settings(max_examples=40)
@cases
def test_score_matches_finite_differences(shape, phases, seed):
    model = random_model(shape, min(phases, 4), seed)
    family = Family(model)
    likelihood = TimedLikelihood(family, with_breaks(simulate(model, 60, seed)))
    rates = family.rates_of(model)
    statistics = likelihood.evaluate(rates)
    for index, step in enumerate(np.eye(len(rates)) * 1e-4):
        up, down = (likelihood.evaluate(rates * np.exp(sign * step)).loglik for sign in (1, -1))
        score = statistics.jumps[index] - rates[index] * statistics.exposure[index]
        assert score == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-4)


def test_a_ring_runs_on_the_complex_eigenbasis():
    model = random_model("ring", 4, 0)
    assert np.iscomplex(np.linalg.eigvals(model.matrices["D0"])).any()
    assert np.isfinite(evaluate(model, simulate(model, 100), ("eigenbasis",)).loglik)


@pytest.mark.parametrize(("shape", "phases"), [("mmpp", 2), ("ring", 4), ("bivariate", 3), ("map", 32)])
def test_algorithms_agree_on_records_of_many_chunks(shape, phases):
    model = random_model(shape, phases, 1)
    events = simulate(model, 20_000, 1)
    eigenbasis, uniformized = (
        evaluate(model, events, (algorithm,)) for algorithm in ("eigenbasis", "uniformization")
    )
    assert eigenbasis.loglik == pytest.approx(uniformized.loglik, abs=1e-10 * len(events))
    assert eigenbasis.jumps == pytest.approx(uniformized.jumps, rel=1e-6)
    assert eigenbasis.exposure == pytest.approx(uniformized.exposure, rel=1e-6)


def test_a_gap_a_billion_times_the_mean():
    values, vectors = np.linalg.eig(BURSTY.matrices["D0"])
    top, gap = values.argmax(), 5.5e7
    start = BURSTY.stationary @ BURSTY.matrices["D1"]
    weight = (start / start.sum()) @ vectors[:, top] * (np.linalg.inv(vectors)[top] @ [100, 10])
    statistics = evaluate(BURSTY, Events.from_gaps([gap]))
    assert statistics.loglik == pytest.approx(values[top] * gap + np.log(weight), rel=1e-12)
    assert np.isfinite(statistics.jumps).all()


def test_a_long_gap_in_a_fast_state_of_a_one_way_chain():
    alternating = arrivals(np.zeros((2, 2)), [[0, 1000], [1, 0]])
    statistics = evaluate(alternating, Events.from_gaps([5.0, 2.0]), start=np.array([1.0, 0.0]))
    assert statistics.loglik == pytest.approx(np.log(1000) - 5000 - 2, abs=1e-8)
    assert statistics.exposure == pytest.approx([5.0, 2.0])


def test_residuals_are_each_gap_s_quantile():
    erlang = random_model("erlang", 2, 0)
    family, gaps = Family(erlang), np.array([0.01, 0.3, 2.0])
    trace = TimedLikelihood(family, Events.from_gaps(gaps)).trace(family.rates_of(erlang))
    assert trace.residuals == pytest.approx(1 - np.exp(-7 * gaps) * (1 + 7 * gaps))
