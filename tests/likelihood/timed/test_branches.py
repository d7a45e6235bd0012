"""The kernel for branches of stages, against uniformization and against the Erlang density."""

import numpy as np
import pytest
from examples import BURSTY, arrivals, random_model
from scipy.stats import erlang

from streamfit import Events, simulate
from streamfit.likelihood.timed.branches import branches_of
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family


def branched(stages, rates, spread, seed=0):
    """Phases are shuffled, and each stage's rate is off its branch's by up to `spread`."""
    random, lasts = np.random.default_rng(seed), np.cumsum(stages) - 1
    leaving = np.repeat(rates, stages) * (1 + spread * random.random(sum(stages)))
    silent, visible = np.diag(leaving[:-1], 1), np.zeros((sum(stages),) * 2)
    silent[lasts] = 0
    visible[np.ix_(lasts, lasts + 1 - stages)] = leaving[lasts, None] * random.dirichlet(
        np.ones(len(stages)), len(stages)
    )
    order = np.ix_(*[random.permutation(sum(stages))] * 2)
    return arrivals(silent[order], visible[order])


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-3, 0.15])
@pytest.mark.parametrize(
    ("stages", "rates"), [([4, 4], [1, 100]), ([1, 5, 2], [3e4, 900, 1000]), ([3], [1e-3])]
)
def test_it_agrees_with_uniformization(stages, rates, spread):
    model = branched(stages, rates, spread)
    family, gaps = Family(model), simulate(model, 70_000, 1).gaps
    gaps[[0, 700, 701]] = np.nan
    found, expected = (
        TimedLikelihood(family, Events(gaps), (algorithm,)).evaluate(family.rates_of(model))
        for algorithm in ("branches", "uniformization")
    )
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    for own, other in zip(found[1:], expected[1:], strict=True):
        assert own == pytest.approx(other, rel=1e-7, abs=1e-12)


def test_one_branch_gives_the_erlang_density():
    model, gaps = branched([6], [50.0], 0), np.array([1e-9, 0.1, 40.0])
    found = TimedLikelihood(Family(model), Events(gaps), ("branches",)).evaluate(
        Family(model).rates_of(model)
    )
    assert found.loglik == pytest.approx(erlang.logpdf(gaps, 6, scale=1 / 50).sum(), rel=1e-12)


def test_a_long_gap_that_must_take_the_fast_branch_is_left_to_another_algorithm():
    model = arrivals(np.diag([1.0, 0, 100.0], 1), [[0] * 4, [0, 0, 1.0, 0], [0] * 4, [100.0, 0, 0, 0]])
    family, events = Family(model), Events(np.array([3.0, 3.0]))
    assert np.isnan(TimedLikelihood(family, events, ("branches",)).evaluate(family.rates_of(model)).loglik)
    expected = erlang.logpdf(3, 2) + erlang.logpdf(3, 2, scale=0.01)
    assert TimedLikelihood(family, events).evaluate(family.rates_of(model)).loglik == pytest.approx(expected)


def test_other_models_have_no_branches():
    assert [branches_of(Family(model)) for model in (BURSTY, random_model("map", 3, 0))] == [None, None]
