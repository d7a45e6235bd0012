"""Sampled dwells, several levels with a dead time, and sweeps that cut dwells off."""

from itertools import groupby, product

import numpy as np
import pytest
from examples import chain
from scipy.linalg import expm

from streamfit import Events, Tracker, fit, score, simulate
from streamfit.batch import score_with_record
from streamfit.events.operations import between
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.reporting.findings import examine

THREE = chain([[0, 800, 0], [3000, 0, 1000], [0, 100, 0]], "100")
LEVELS = chain([[0, 2000, 0], [3000, 0, 1000], [0, 6000, 0]], "012")


def sampled(model, dwells, interval, seed):
    exact = simulate(model, dwells, seed)
    samples = np.diff(np.ceil(exact.times / interval))
    return Events.from_dwells(
        np.array(exact.labels)[exact.marks[:-1]][samples > 0], samples[samples > 0] * interval
    )


def sweeps(model, dwells, length, seed):
    exact = simulate(model, dwells, seed)
    edges = np.union1d(exact.times, np.arange(0, exact.times[-1], length))
    edges = edges[edges <= exact.times[-1] // length * length + 1e-12]
    middles = (edges[1:] + edges[:-1]) / 2
    states = np.array(exact.labels)[exact.marks[np.searchsorted(exact.times, middles) - 1]]
    return Events.from_dwells(states, np.diff(edges), middles // length)


def errors_off(found, truth):
    jumps = truth.generator > 0
    errors = np.array(found.standard_errors["generator"], float)[jumps]
    return abs((found.model.generator - truth.generator)[jumps] / errors).max()


def test_a_sampled_sweep_has_the_probability_of_all_paths_that_look_like_it():
    step, wanted, expected = expm(LEVELS.generator * 1e-4), [(0, 4), (2, 4)], 0.0
    for path in product(range(3), repeat=8):
        runs, seen = [(level, len(list(run))) for level, run in groupby(path)], []
        for level, length in runs:
            if seen and (length < 2 or level == seen[-1][0]):
                seen[-1] = (seen[-1][0], seen[-1][1] + length)
            else:
                seen.append((level, length))
        if runs[0][1] >= 2 and seen == wanted:
            expected += step[path[1:-1], path[2:]].prod()
    record = Events.from_dwells(["0", "2"], [4e-4, 4e-4])
    found = score(LEVELS, record, dead_time=2e-4, resolution=1e-4, last_dwell="cut")
    assert found.loglik == pytest.approx(np.log(expected / 1e-4))


def test_a_sweep_with_no_dead_time_is_the_product_of_densities_and_a_survival():
    q, (a, f) = THREE.generator, (slice(0, 1), slice(1, 3))
    row = THREE.stationary[f] / THREE.stationary[f].sum() @ expm(q[f, f] * 4e-3) @ q[f, a]
    expected = (row @ expm(q[a, a] * 1e-5) @ q[a, f] @ expm(q[f, f] * 6e-3)).sum()
    found = score(THREE, Events.from_dwells(list("010"), [4e-3, 1e-5, 6e-3]), last_dwell="cut")
    assert found.loglik == pytest.approx(np.log(expected), abs=0.02)


@pytest.mark.parametrize(
    ("model", "events", "clock"),
    [
        (THREE, sampled(THREE, 300, 5e-5, 0), {"dead_time": "150us", "resolution": "50us"}),
        (THREE, sweeps(THREE, 300, 0.01, 1), {}),
        (THREE, sweeps(THREE, 300, 0.01, 2), {"dead_time": "100us"}),
        (LEVELS, simulate(LEVELS, 300, 3), {"dead_time": "50us"}),
    ],
)
def test_the_score_is_the_slope(model, events, clock):
    family, record = Family(model), score_with_record(model, events, **clock)[1]
    likelihood, rates = likelihood_of(family, record), family.rates_of(model)
    at, steps = likelihood.evaluate(rates), np.exp(1e-3 * np.eye(len(rates)))
    slopes = [
        likelihood.evaluate(rates * step).loglik - likelihood.evaluate(rates / step).loglik for step in steps
    ]
    assert at.jumps - rates * at.exposure == pytest.approx(np.array(slopes) / 2e-3, abs=2e-3)
    if record.dead_time:
        first = likelihood_of(family, between(record, 0, 25)).evaluate(rates)
        second = likelihood_of(family, between(record, 25)).evaluate(rates, first.filter)
        assert first.loglik + second.loglik == pytest.approx(at.loglik)


@pytest.mark.slow
def test_coarse_sampling_leaves_no_bias():
    truth = chain([[0, 3000], [5000, 0]], "10")
    found = fit(sampled(truth, 400_000, 5e-5, 4), init=truth, dead_time="150us", resolution="50us")
    assert errors_off(found, truth) < 3
    assert found.model.generator == pytest.approx(truth.generator, rel=0.02)


@pytest.mark.slow
def test_several_levels_with_a_dead_time_give_the_true_rates_in_batch_and_live():
    events = simulate(LEVELS, 40_000, 5)
    found, tracker = fit(events, init=LEVELS, dead_time="50us"), Tracker(init=LEVELS, dead_time="50us")
    tracker.update(events)
    assert errors_off(found, LEVELS) < 3
    assert tracker.latest.model.generator == pytest.approx(LEVELS.generator, rel=0.1)
    assert examine(found.model, events, dead_time="50us").verdict.grade == "good"


@pytest.mark.slow
@pytest.mark.parametrize("clock", [{}, {"dead_time": "100us"}])
def test_sweeps_are_recognised_and_give_the_true_rates(clock):
    events = sweeps(THREE, 15_000, 0.01, 6)
    found, tracker = fit(events, init=THREE, **clock), Tracker(init=THREE, last_dwell="cut", **clock)
    tracker.update(events)
    assert "last dwell was cut off" in " ".join(found.notes)
    assert errors_off(found, THREE) < 3
    assert tracker.latest.model.generator == pytest.approx(THREE.generator, rel=0.2)
    assert errors_off(fit(events, init=THREE, last_dwell="whole", **clock), THREE) > 5
    findings = examine(found.model, events, **clock)
    assert findings.verdict.grade == "good"
    assert max(histogram.ks_distance for histogram in findings.histograms) < 0.03


def test_short_segments_of_other_lengths_are_whole_with_a_note():
    dwells = np.random.default_rng(0).exponential(1e-3, 400)
    events = Events.from_dwells(list("10") * 200, dwells, np.arange(400) // 4)
    assert "give --last-dwell cut" in score(THREE, events).notes[-1]


def test_bursts_as_seen_agree_with_the_record_s():
    truth = chain([[0, 1000, 0], [5000, 0, 3000], [0, 5, 0]], "100")
    bursts = examine(truth, simulate(truth, 40_000, 7), dead_time="100us", critical_time="4ms").bursts
    assert bursts["as_seen"] == pytest.approx(bursts["file"], rel=0.03)
    assert bursts["ideal"]["mean_openings"] == pytest.approx(8 / 3)
