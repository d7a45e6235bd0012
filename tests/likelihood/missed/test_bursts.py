from importlib.util import find_spec

import numpy as np
import pytest
from examples import chain
from scipy.linalg import expm

from streamfit import Events, InputError, Tracker, fit, score, simulate
from streamfit.batch import score_with_record
from streamfit.events.operations import between
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family

# Colquhoun and Hawkes's (1982) example at 100 nM.
CH82 = chain(
    [
        [0, 50, 3000, 0, 0],
        [2 / 3, 0, 0, 500, 0],
        [15, 0, 0, 50, 2000],
        [0, 15000, 4000, 0, 0],
        [0, 0, 10, 0, 0],
    ],
    "11000",
)
BURSTS = [[1e-3, 2e-4, 3e-3], [5e-4], [2e-3, 1.5e-4, 2.5e-4, 1e-3, 4e-3]]
RECORD = Events.from_dwells(list("101110101"), np.concatenate(BURSTS), list("aaabccccc"))
CUT = {"dead_time": "100us", "critical_time": "4ms"}


def test_the_likelihood_is_hjcfit_s(require):
    require(find_spec("HJCFIT"), "hjcfit is not installed")
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    expected = Log10Likelihood(BURSTS, 2, 1e-4, 4e-3)(QMatrix(CH82.generator.copy(), 2))
    assert score(CH82, RECORD, **CUT).loglik == pytest.approx(expected * np.log(10), abs=1e-5)


def test_with_no_dead_time_it_is_the_product_of_ideal_densities():
    q, (a, f) = CH82.generator, (slice(0, 2), slice(2, 5))
    longer = expm(q[f, f] * 4e-3) @ np.linalg.solve(-q[f, f], q[f, a])
    start, expected = CH82.stationary[a] @ q[a, f] @ longer, 0.0
    for burst in BURSTS:
        row = start / start.sum()
        for index, dwell in enumerate(burst):
            own, other = (f, a) if index % 2 else (a, f)
            row = row @ expm(q[own, own] * dwell) @ q[own, other]
        expected += np.log(row @ longer.sum(axis=1))
    assert score(CH82, RECORD, critical_time="4ms").loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("clock", [CUT, {"critical_time": "4ms"}, CUT | {"critical_time": "250us"}])
def test_the_score_is_the_slope_and_blocks_add_up(clock):
    family, record = Family(CH82), score_with_record(CH82, simulate(CH82, 300, 1), **clock)[1]
    likelihood, rates = likelihood_of(family, record), family.rates_of(CH82)
    at, steps = likelihood.evaluate(rates), np.exp(1e-4 * np.eye(len(rates)))
    slopes = [(likelihood.loglik(rates * step) - likelihood.loglik(rates / step)) / 2e-4 for step in steps]
    assert at.jumps - rates * at.exposure == pytest.approx(slopes, abs=1e-3)
    for cut in range(20, 30):
        first = likelihood_of(family, between(record, 0, cut)).evaluate(rates)
        second = likelihood_of(family, between(record, cut)).evaluate(rates, first.filter)
        assert first.loglik + second.loglik == pytest.approx(at.loglik, abs=1e-5)


def test_bursts_give_the_true_rates_and_a_biased_fit_is_doubted():
    truth = chain([[0, 1000, 0], [5000, 0, 3000], [0, 5, 0]], "100")
    events = simulate(truth, 20_000, 2)
    result, biased = (fit(events, init=truth, burst_vectors=name, **CUT) for name in ("auto", "equilibrium"))
    tracker = Tracker(init=truth, **CUT)
    tracker.update(events)
    for found in (result, tracker.latest):
        assert found.model.generator[:2] == pytest.approx(truth.generator[:2], rel=0.1)
    assert "(CHS) vectors" in result.notes[-1]
    assert "badly biased" in " ".join(biased.notes)
    assert "badly biased" in score(biased.model, events, **CUT).notes[-1]


def test_auto_keeps_to_equilibrium_for_a_model_with_no_long_shut_times():
    brief = chain([[0, 1000], [5000, 0]], "10")
    found = score(brief, RECORD, **CUT)
    assert found.loglik == score(brief, RECORD, dead_time="100us").loglik
    assert "equilibrium vectors" in " ".join(found.notes)


def test_chs_needs_a_critical_time():
    with pytest.raises(InputError, match="critical_time"):
        score(CH82, RECORD, burst_vectors="chs")
