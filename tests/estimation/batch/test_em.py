import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from examples import BIVARIATE, BIVARIATE_START, BURSTY, CHANNEL, MILD, mmpp, random_model
from oracle import forward_backward
from scipy.optimize import minimize

from streamfit import Events, InputError, Model, fit, score, simulate
from streamfit.estimation.batch.em import EmRun
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family


@pytest.fixture(scope="module")
def bellcore(data_dir):
    return Events.from_gaps(np.loadtxt(data_dir / "traffic/bellcore-gaps.txt", max_rows=100_000))


def test_score_reproduces_the_peers_on_bellcore(data_dir, bellcore):
    for peer in json.loads((data_dir / "reference/bellcore-peer-fits.json").read_text())["fits"]:
        result = score(Model.from_document(peer), bellcore)
        assert result.loglik / result.events == pytest.approx(peer["loglik_per_event"], abs=1e-6)


def test_two_phases_reach_the_optimum_on_bellcore(bellcore):
    assert fit(bellcore).loglik_per_event >= 5.07296


@pytest.mark.parametrize("seed", range(3))
def test_mark_and_ephraim_s_example_beats_the_truth_and_keeps_its_zeros(seed):
    events = simulate(BIVARIATE, 10_001, seed)
    result = fit(events, init=BIVARIATE_START)
    assert result.loglik >= score(BIVARIATE, events).loglik
    assert np.array_equal(result.model.generator == 0, BIVARIATE_START.generator == 0)


def test_the_optimum_is_the_oracle_s():
    events = simulate(BURSTY, 150, seed=2)
    best = minimize(lambda logs: -forward_backward(mmpp(*np.exp(logs)), events)[0], np.log([10, 1, 100, 10]))
    assert fit(events).loglik == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("shape", ["mmpp", "map", "bivariate"])
def test_the_likelihood_never_falls_and_the_stop_reason_is_honest(shape):
    family = Family(random_model(shape, 3, 5))
    likelihood = TimedLikelihood(family, simulate(family.pattern, 2000, 5))
    em = EmRun(likelihood, np.random.default_rng(0).uniform(0.01, 100, family.size), 1e-4)
    assert em.run(3).stop_reason == "iteration_limit"
    logliks = [em.run(1).loglik for _ in range(1500)]
    assert (np.diff(logliks) >= 0).all()
    assert em.stop_reason == "converged"


def test_a_fit_depends_on_its_seed_and_not_on_threads():
    events = simulate(MILD, 3000)
    with ThreadPoolExecutor(2) as executor:
        assert fit(events, phases=3, executor=executor) == fit(events, phases=3)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_time_unit_only_scales_a_fit(scale):
    gaps = simulate(BURSTY, 5000).gaps
    plain, scaled = (fit(Events.from_gaps(gaps * factor)).model for factor in (1, scale))
    assert scaled.matrices["D0"] * scale == pytest.approx(plain.matrices["D0"], rel=1e-3)


def test_unequal_classes_from_no_start():
    events = simulate(CHANNEL, 20_000)
    result = fit(events, phases="1=1,0=2")
    assert result.model.states == ("1", "0", "0")
    assert result.loglik >= score(CHANNEL, events).loglik


@pytest.mark.parametrize("gaps", [np.random.default_rng(0).exponential(0.1, 3000), np.full(1000, 0.1)])
@pytest.mark.parametrize("kind", ["mmpp", "map"])
def test_too_many_phases_give_a_valid_model_with_the_right_rate(gaps, kind):
    result = fit(Events.from_gaps(gaps), phases=5, kind=kind)
    assert Model.from_document(json.loads(json.dumps(result.to_document(), allow_nan=False))) == result.model
    assert result.summary["rate"] == pytest.approx(1 / gaps.mean(), rel=0.02)


@pytest.mark.parametrize(
    ("times", "message"), [([], "too few"), ([1], "too few"), ([1, 2], "too few"), ([5] * 9, "same time")]
)
def test_fit_says_what_is_missing(times, message):
    with pytest.raises(InputError, match=message):
        fit(times)


def test_a_forbidden_jump_is_named():
    ring = Model.bivariate([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], "abc")
    events = Events.from_times([0, 1, 2, 3, 4], states=list("abcba"))
    for attempt in (lambda: score(ring, events), lambda: fit(events, init=ring)):
        with pytest.raises(InputError, match=r"event 4 .*from state 'c' to 'b'"):
            attempt()
