"""The approximation for large counts: against the exact method, in fits, and live."""

import numpy as np
import pytest
from examples import counted
from scipy.stats import poisson

from streamfit import Events, Model, Tracker, fit, read_events, score
from streamfit.analysis.moments import summarise
from streamfit.likelihood.counts.likelihood import CountLikelihood
from streamfit.model.family import Family


def two_levels(leaving, high, low):
    return Model.mmpp([[-leaving, leaving], [leaving / 2, -leaving / 2]], [high, low])


@pytest.mark.parametrize("low", [100, 800])
@pytest.mark.parametrize("leaving", [0.02, 0.3, 3, 50])
def test_it_is_close_to_the_exact_likelihood(leaving, low):
    model = two_levels(leaving, 1000, low)
    family, events = Family(model), counted(model, 1000, 1)
    close, exact = (
        CountLikelihood(family, events, most).loglik(family.rates_of(model)) for most in (0, 10_000)
    )
    assert close == pytest.approx(exact, abs=0.002 * 1000)


@pytest.mark.parametrize(("kind", "phases", "scale"), [("mmpp", 3, 1), ("map", 2, 1), ("map", 3, 1e4)])
def test_the_score_is_the_slope(kind, phases, scale):
    family, random = Family.full(kind, [phases], [], [1]), np.random.default_rng(phases)
    is_steady = family.gather(np.array([0 * np.eye(phases), np.eye(phases)])) > 0
    rates = random.uniform(0.2, 2, family.size) * np.where(is_steady, 1e4, scale)
    lengths = random.uniform(0.9, 1.1, 40)
    counts = np.rint(
        summarise(family.model(rates))["rate"] * lengths * random.normal(1, 0.2 / scale**0.3, 40)
    )
    counts[[3, 9]] = np.nan, 0
    likelihood = CountLikelihood(family, Events.from_counts(counts, lengths, np.arange(40) // 25))
    found = likelihood.evaluate(rates)
    slopes = [
        (likelihood.loglik(rates * (1 + step)) - likelihood.loglik(rates * (1 - step))) / 2e-5
        for step in 1e-5 * np.eye(family.size)
    ]
    assert found.jumps - rates * found.exposure == pytest.approx(slopes, rel=1e-3, abs=1e-2)


def test_one_phase_is_poisson_at_any_size():
    counts = np.random.default_rng(0).poisson(9.9e8, 50)
    found = fit(Events.from_counts(counts, 60), phases=1)
    assert found.summary["rate"] == pytest.approx(counts.mean() / 60, rel=1e-7)
    assert found.loglik == pytest.approx(poisson.logpmf(counts, counts.mean()).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (two_levels(0.05, 1.5e6, 0.5e6), None),
        (two_levels(4, 1.03e6, 1e6), None),
        (two_levels(0.2, 9e8, 2e8), two_levels(1, 5e8, 4e8)),
    ],
)
def test_a_fit_finds_the_levels_and_says_that_it_is_approximate(truth, start):
    events = counted(truth, 1000, 2)
    found = fit(events, init=start)
    assert np.diag(found.model.matrices["D1"]) == pytest.approx(np.diag(truth.matrices["D1"]), rel=0.002)
    errors = np.array(found.standard_errors["generator"])
    assert (abs(found.model.generator - truth.generator) < 3.5 * errors).all()
    assert found.loglik >= score(truth, events).loglik
    assert "approximate" in found.notes[-1]


def test_a_real_load_at_millions_an_interval_keeps_its_rate_and_its_target(data_dir):
    shape = np.histogram(read_events(data_dir / "traffic/azure-llm-requests.csv").times, 600)[0]
    counts = np.random.default_rng(0).poisson(shape * 1e7 / shape.mean())
    tracker, events = Tracker(wait_target=0.5), Events.from_counts(counts, 10)
    last = tracker.update(events)[-1]
    assert last.rate == pytest.approx(counts[-last.fit["memory_events"] :].mean() / 10, rel=0.1)
    assert last.summary["capacity"]["observed_over_target"] < 0.03
    assert tracker.rejected == {}


def test_a_daily_swing_is_followed_and_one_wild_count_leaves_the_rate():
    random = np.random.default_rng(1)
    levels = 1e6 * (1 + 0.5 * np.sin(np.arange(700) / 1440 * 2 * np.pi + 2))
    updates = Tracker().update(
        Events.from_counts(random.poisson(levels * random.lognormal(0, 0.03, 700)), 60)
    )
    ratios = [update.summary["current_rate"] * 60 / levels[update.events - 1] for update in updates[::13]]
    assert np.quantile(ratios, [0.1, 0.9]) == pytest.approx([1, 1], abs=0.2)

    counts = random.poisson(1e6 * random.lognormal(0, 0.02, 700))
    counts[640] *= 3
    after = [update for update in Tracker().update(Events.from_counts(counts, 60)) if update.events > 640]
    assert [update.rate * 60 for update in after[::5]] == pytest.approx([1e6] * len(after[::5]), rel=0.02)
