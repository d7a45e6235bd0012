"""What a report finds, on records whose true model is known."""

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, MILD, chain

from streamfit import Events, Model, fit, simulate
from streamfit.analysis.question import Question
from streamfit.reporting.findings import examine
from streamfit.reporting.page import render_page

BATCHES = Model.map([[-60, 10], [1, -11]], [[30, 0], [0, 10]], [[20, 0], [0, 0]])


@pytest.mark.parametrize("model", [BURSTY, CHANNEL, BATCHES], ids=["arrivals", "states", "batches"])
def test_a_model_agrees_with_its_own_simulation(model):
    found = examine(model, simulate(model, 100_000, seed=1))
    assert len(found.histograms) == max(len(model.labels), 1)
    for histogram in found.histograms:
        assert (abs(histogram.data - histogram.model) < 5 * np.sqrt(histogram.model + 1)).all()
    assert found.quantiles.data[:50] == pytest.approx(found.quantiles.model[:50], rel=0.05)
    assert found.autocorrelation.data == pytest.approx(found.autocorrelation.model, abs=0.02)
    assert found.dispersion.data[:12] == pytest.approx(found.dispersion.model[:12], rel=0.15)
    in_time = np.linalg.svd(np.transpose(model.generator))[2][-1]
    assert found.timeline.probabilities.mean(axis=1) == pytest.approx(in_time / in_time.sum(), abs=0.03)
    assert found.verdict.grade == "good"


def test_counts_with_holes_agree_with_their_model():
    times = np.cumsum(simulate(BURSTY, 100_000, seed=2).gaps)
    counts = np.bincount((times / 0.1).astype(int)).astype(float)
    counts[::1000] = np.nan
    found = examine(BURSTY, Events.from_counts(counts, 0.1))
    assert found.autocorrelation.data == pytest.approx(found.autocorrelation.model, abs=0.03)
    assert found.dispersion.data[:8] == pytest.approx(found.dispersion.model[:8], rel=0.15)
    assert np.nanmean(found.timeline.rate) == pytest.approx(200 / 11, rel=0.03)
    assert render_page(found, "counts", "model").count("<img") == 3


def test_no_pair_spans_a_break():
    gaps = simulate(BURSTY, 3000, seed=3).gaps[:2700]
    found = examine(BURSTY, Events.from_gaps(gaps, segments=np.arange(2700) // 3))
    assert found.autocorrelation.sample_sizes.tolist() == [1800, 900]


def test_a_wrong_model_is_not_trusted_and_has_no_errors():
    found = examine(MILD, simulate(BURSTY, 5000, seed=4))
    assert (found.verdict.grade, found.errors) == ("poor", None)


def test_a_short_record_proves_nothing():
    assert examine(BURSTY, simulate(BURSTY, 20, seed=4)).verdict.grade == "unknown"


def test_errors_are_those_of_the_fit():
    events = simulate(BURSTY, 5000, seed=5)
    result = fit(events, init=BURSTY)
    assert np.allclose(examine(result.model, events).errors["D0"], result.standard_errors["D0"], rtol=1e-3)


@pytest.mark.parametrize(
    "clock",
    [{"dead_time": "30us"}, {"critical_time": "1ms"}, {"dead_time": "30us", "critical_time": "1ms"}],
    ids=["missed", "bursts", "both"],
)
def test_a_channel_is_judged_as_it_was_recorded(clock):
    events = simulate(CHANNEL, 100_000, seed=6)
    found = examine(CHANNEL, events, **clock)
    assert len(found.histograms) == 2
    for histogram in found.histograms:
        assert (abs(histogram.data - histogram.model) < 5 * np.sqrt(histogram.model + 1)).all()
    assert (found.verdict.grade, found.autocorrelation, found.dispersion) == ("good", None, None)
    page = render_page(found, "record", "model")
    assert "open probability" in page
    assert ("apparent" in page) == ("dead_time" in clock)
    assert ("residuals" in page) == ("critical_time" not in clock)
    slow = chain([[0, 464, 0], [30000, 0, 10000], [0, 500, 0]], "100")
    assert examine(slow, events, **clock).verdict.grade == "poor"


def test_a_model_that_cannot_account_for_the_ends_of_bursts_is_poor():
    truth = chain([[0, 1000, 0], [5000, 0, 3000], [0, 5, 0]], "100")
    events, cut = simulate(truth, 5000, seed=2), {"dead_time": "100us", "critical_time": "4ms"}
    biased = fit(events, init=truth, burst_vectors="equilibrium", **cut).model
    verdict = examine(biased, events, **cut).verdict
    assert verdict.grade == "poor"
    assert "end a burst" in verdict.reasons[0]
    assert examine(truth, events, **cut).verdict.grade != "poor"


def two_states(opening):
    return chain([[0, 1000], [opening, 0]], "10")


def test_a_small_mismatch_in_the_ends_of_bursts_is_only_rough():
    verdict = examine(
        two_states(22.5), simulate(two_states(20), 30_000, seed=1), critical_time="17ms"
    ).verdict
    assert (verdict.grade, "end a burst" in verdict.reasons[0]) == ("rough", True)


def test_a_channel_that_runs_down_is_unsteady():
    means = np.c_[np.full(5000, 1e-3), 1 / np.linspace(150, 50, 5000)].ravel()
    events = Events.from_dwells(["1", "0"] * 5000, np.random.default_rng(1).exponential(means))
    verdict = examine(two_states(90), events).verdict
    assert (verdict.grade, "unsteady" in verdict.reasons[0]) == ("poor", True)
    assert not any("agree" in reason for reason in verdict.reasons)
    assert "No dead time was given" in verdict.reasons[-1]


def test_the_verdict_speaks_one_way_and_gives_the_service_time():
    question = Question(wait_target=5.0, service_time=0.002)
    verdict = examine(Model.mmpp([[0]], [18.0]), simulate(BURSTY, 5000, seed=4), question).verdict
    assert (verdict.grade, "holds on this file, but" in verdict.headline) == ("poor", True)
    assert not any("holds" in reason or "agree" in reason for reason in verdict.reasons)
    assert "a mean of 2 ms" in verdict.reasons[-1]
