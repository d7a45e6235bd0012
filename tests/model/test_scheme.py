import tomllib
from pathlib import Path

import numpy as np
import pytest
from examples import CHANNEL
from streams import core

from streamfit import InputError, Model, fit, score, simulate
from streamfit.events.operations import stamps_of
from streamfit.formats.models import read_model
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.model.scheme import model_of_scheme
from streamfit.tracking.core import TrackerCore

LOOP = """
format = "streamfit.scheme/1"
reversible = true
states = { O1 = "1", O2 = "1", C1 = "0", C2 = "0" }
[rates]
"O1 -> O2" = 200
"O2 -> O1" = { rate = 100, fixed = true }
"O1 -> C1" = 3000
"C1 -> O1" = 1000
"O2 -> C2" = 300
"C2 -> O2" = 7
"C1 -> C2" = 150
"C2 -> C1" = { same_as = "C1 -> C2", times = 0.5 }
"""


def scheme(text):
    return model_of_scheme(tomllib.loads(text))


def imbalance(model):
    flows = model.stationary[:, None] * model.generator
    return abs(flows - flows.T).max() / abs(flows).max()


def test_the_example_scheme_fits_its_channel():
    start = read_model(Path(__file__).parents[2] / "config/channel-scheme.toml")
    result = fit(simulate(CHANNEL, 30_000), init=start)
    assert result.model.names == ("O", "C1", "C2")
    assert result.model.generator == pytest.approx(CHANNEL.generator, rel=0.1)


@pytest.mark.parametrize("dead_time", ["off", "20us"])
def test_constraints_hold_in_a_fit_and_in_a_tracker(dead_time):
    truth, start = scheme(LOOP), scheme(LOOP.replace("3000", "1500").replace("= 150\n", "= 400\n"))
    events = simulate(truth, 8000)
    result, tracker = fit(events, init=start, dead_time=dead_time), core(init=start, dead_time=dead_time)
    tracker.feed(stamps_of(events)[:3000])
    restored = TrackerCore.restore(tracker.snapshot(), tracker.settings)
    assert result.loglik >= score(truth, events, dead_time=dead_time).loglik
    assert (result.parameters, result.standard_errors["generator"][1][0]) == (5, 0)
    for model in (truth, result.model, restored.feed(stamps_of(events)[3000:4000])[-1].model):
        assert imbalance(model) < 1e-9
        assert model.generator[1, 0] == pytest.approx(100)
        assert model.generator[3, 2] == pytest.approx(model.generator[2, 3] / 2)
        assert Model.from_document(model.to_document()) == model


def test_the_constrained_score_matches_finite_differences():
    family = Family(scheme(LOOP))
    likelihood, rates = likelihood_of(family, simulate(family.pattern, 300)), family.rates_of(family.pattern)
    at = likelihood.evaluate(rates)
    up, down = (
        np.array([likelihood.evaluate(rates * np.exp(sign * step)).loglik for step in np.eye(5) * 1e-4])
        for sign in (1, -1)
    )
    assert at.jumps - rates * at.exposure == pytest.approx((up - down) / 2e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"O1 -> O2" = 200', '"O1 -> O3" = 200', "O1 -> O3"),
        ('"O1 -> O2" = 200', "", "both directions"),
        ("= 200", "= -1", "positive"),
        ("fixed", "fix", "'fix'"),
        ('same_as = "C1 -> C2"', 'same_as = "C1 -> O2"', "same_as"),
        ("reversible", "reversable", "reversable"),
    ],
)
def test_a_bad_scheme_is_named(old, new, message):
    with pytest.raises(InputError, match=message):
        scheme(LOOP.replace(old, new))
