"""EM against the truth and the papers' other estimators, on the papers' own examples."""

import numpy as np
import pytest
from examples import BIVARIATE, BIVARIATE_START, BURSTY, MILD, arrivals
from scipy.linalg import expm

from streamfit import Events, InputError, Model, fit, score, simulate
from streamfit.estimation.batch.mixture import mixture_estimate
from streamfit.estimation.batch.sampled import sampled_baseline, sampled_estimate, sampled_loglik
from streamfit.estimation.batch.simple import simple_estimate
from streamfit.model.family import Family

ARRIVALS = {
    "breuer-1": Model.map([[-10, 5], [50, -100]], [[4, 1], [10, 40]]),
    "breuer-2": Model.map([[-5, 2], [5, -10]], [[2, 1], [3, 2]]),
    "breuer-3": Model.map([[-5, 1, 1], [2, -10, 1], [10, 2, -20]], [[2, 1, 0], [2, 4, 1], [1, 5, 2]]),
    "kume-1": Model.map([[-0.2, 0], [0, -5]], [[0, 0.2], [0.5, 4.5]]),
    "kume-2": Model.mmpp([[-0.5, 0.5], [0.5, -0.5]], [0.5, 1.5]),
    "kume-3": Model.map([[-2.5, 1], [2.5, -5]], [[1, 0.5], [1.5, 1]]),
    "li-a": BURSTY,
    "li-c": MILD,
}
each_estimator = pytest.mark.parametrize("estimate", [simple_estimate, mixture_estimate])


def spread_start(family, events):
    return np.geomspace(0.5, 2, len(family.phase))[family.row] / np.nanmean(events.gaps)


@pytest.mark.parametrize("name", ARRIVALS)
def test_em_is_at_least_as_likely_as_the_truth_and_the_lighter_methods(name):
    truth = ARRIVALS[name]
    events, phases = simulate(truth, 2000, seed=1), len(truth.generator)
    best = fit(events, kind=truth.kind, phases=phases)
    assert best.loglik >= score(truth, events).loglik
    family = Family.full(truth.kind, [phases], (), [1])
    for estimate in (simple_estimate, mixture_estimate):
        rates, _, _ = estimate(family, events, spread_start(family, events))
        assert (rates > 0).all()
        assert best.loglik >= score(family.model(rates), events).loglik


@each_estimator
def test_independent_batches_are_recovered(estimate):
    exit_rates, entry = np.array([[1.0], [50.0]]), np.array([0.3, 0.7])
    truth = arrivals(np.zeros((2, 2)), exit_rates * entry * 0.25, exit_rates * entry * 0.75)
    events, family = simulate(truth, 50_000, seed=2), Family(truth)
    rates, _, converged = estimate(family, events, spread_start(family, events))
    assert converged
    assert rates == pytest.approx(family.rates_of(truth), rel=0.1)


def test_simple_finds_the_moves_of_a_renewal_process():
    truth = arrivals([[0, 2], [0, 0]], [[0, 0], [10, 0]])
    family = Family(truth)
    rates, _, _ = simple_estimate(family, simulate(truth, 50_000, seed=3), np.array([1.0, 30.0]))
    assert rates == pytest.approx([2, 10], rel=0.1)


@each_estimator
def test_the_order_of_segments_does_not_matter(estimate):
    gaps, segments = simulate(BURSTY, 601, seed=4).gaps.reshape(-1, 3), np.arange(600) // 3
    family = Family(BURSTY)
    one, other = (
        estimate(family, Events.from_gaps(rows.ravel(), segments=segments), family.rates_of(BURSTY))[0]
        for rows in (gaps, gaps[::-1])
    )
    assert one == pytest.approx(other)


@each_estimator
def test_states_and_counts_are_refused(estimate):
    for model, events, cause in (
        (BIVARIATE, simulate(BIVARIATE, 10), "not bivariate"),
        (BURSTY, Events.from_counts([1, 2, 3], 1.0), "not counts"),
    ):
        with pytest.raises(InputError, match=cause):
            estimate(Family(model), events, Family(model).rates_of(model))


def on_grid(events, interval):
    times = np.append(0.0, np.cumsum(events.gaps))
    marks = events.marks[np.searchsorted(times, np.arange(0, times[-1], interval), side="right") - 1]
    return Events(np.full(len(marks) - 1, interval), marks, events.labels, "samples")


@pytest.mark.slow
def test_the_sampled_estimate_approaches_ems_as_the_grid_shrinks():
    events, family = simulate(BIVARIATE, 10_000, seed=1), Family(BIVARIATE_START)
    best = fit(events, kind="bivariate", phases=2).loglik
    assert best >= score(BIVARIATE, events).loglik
    fits = [
        sampled_estimate(family, on_grid(events, interval), family.rates_of(BIVARIATE_START))
        for interval in (0.1, 0.01, 0.005, 0.0025)
    ]
    losses = [best - score(family.model(result.rates), events).loglik for result in fits]
    assert losses[0] > losses[1] > max(losses[2:])
    assert 0 < losses[3] < 1e-3 * len(events)
    assert "too coarse" in fits[0].notes[0]
    assert not fits[2].notes + fits[3].notes


def test_the_likelihood_of_samples_is_a_product_of_matrices():
    events = Events.from_samples(list("1121222"), 0.01, segments=[0, 0, 0, 0, 1, 1, 1])
    step, family, expected = expm(BIVARIATE.generator * 0.01), Family(BIVARIATE), 0.0
    for segment in ("1121", "222"):
        first, *later = (np.array(BIVARIATE.states) == state for state in segment)
        vector = BIVARIATE.stationary * first / (BIVARIATE.stationary @ first)
        for mask in later:
            vector = vector @ step * mask
        expected += np.log(vector.sum())
    assert sampled_loglik(family, family.rates_of(BIVARIATE), events) == pytest.approx(expected)
    assert sampled_baseline(events) == pytest.approx(np.log(1 / 2 * 1 / 2 * 1 / 3 * (2 / 3) ** 2))
