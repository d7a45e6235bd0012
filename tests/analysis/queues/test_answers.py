import json

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, SHAPES, random_model

from streamfit import Model
from streamfit.analysis.description import describe_model
from streamfit.analysis.question import Question, checked_question
from streamfit.analysis.queues.answers import answer_questions
from streamfit.model.chain import chain_of

POISSON = Model.map([[-3.0]], [[3.0]])
BREUER = [
    ([[-10, 5], [50, -100]], [[4, 1], [10, 40]], 0.2445),
    ([[-5, 2], [5, -10]], [[2, 1], [3, 2]], 0.3611),
    ([[-5, 1, 1], [2, -10, 1], [10, 2, -20]], [[2, 1, 0], [2, 4, 1], [1, 5, 2]], 0.2627),
]


def ask(model, *question, live=False, **named):
    return answer_questions(model, checked_question(**Question(*question, **named)._asdict()), live=live)


def arrival_times(model, jumps=400_000):
    """One time for each customer, by a direct walk of the chain."""
    random, phases = np.random.default_rng(1), len(model.generator)
    rates = np.hstack(list(chain_of(model).rates)).clip(0)
    np.fill_diagonal(rates[:, :phases], 0)
    totals = rates.sum(axis=1)
    draws = [iter(random.choice(len(row), jumps, p=row / row.sum()).tolist()) for row in rates]
    path = [0]
    for _ in range(jumps):
        path.append(next(draws[path[-1] % phases]))
    sizes, states = np.divmod(path, phases)
    return np.repeat(np.cumsum(random.exponential(1 / totals[states[:-1]])), sizes[1:])


def lindley(times, service_rate):
    steps = np.random.default_rng(2).exponential(1 / service_rate, len(times) - 1) - np.diff(times)
    walk = np.append(0, np.cumsum(steps))
    return walk - np.minimum.accumulate(walk)


@pytest.mark.parametrize(("silent", "visible", "caudal"), BREUER)
def test_breuers_caudal_characteristics(silent, visible, caudal):
    queue = ask(Model.map(silent, visible), float(-np.min(silent)))["queue"]
    assert queue["caudal_characteristic"] == pytest.approx(caudal, abs=5e-5)


@pytest.mark.parametrize("mu", [3.0003, 4.0, 50.0])
def test_poisson_arrivals_give_the_closed_form(mu):
    load, chance = 3 / mu, 3 / mu * np.exp(-(mu - 3) * 0.2)
    answers = ask(POISSON, mu, "200ms", float(chance))
    queue = answers["queue"]
    assert queue["caudal_characteristic"] == pytest.approx(load)
    assert queue["mean_wait"] == pytest.approx(load / (mu - 3))
    assert queue["mean_length"] == pytest.approx(load / (1 - load))
    assert queue["probability_over_target"] == pytest.approx(chance)
    assert queue["wait_quantiles"]["0.99"] == pytest.approx(np.log(100 * load) / (mu - 3))
    assert answers["capacity"]["service_rate"] == pytest.approx(mu)


@pytest.mark.parametrize("model", [BURSTY, random_model("bmap", 2, 0), random_model("erlang", 3, 0)])
def test_figures_agree_with_a_simulation(model):
    times = arrival_times(model)
    mu = 2 * len(times) / times[-1]
    waits = lindley(times, mu)
    target = float(np.quantile(waits, 0.9))
    answers = ask(model, mu, target, 0.05)
    queue = answers["queue"]
    assert queue["mean_wait"] == pytest.approx(waits.mean(), rel=0.06)
    assert queue["probability_of_waiting"] == pytest.approx(np.mean(waits > 0), abs=0.01)
    assert queue["wait_quantiles"]["0.9"] == pytest.approx(target, rel=0.06)
    for row in queue["wait_tail"]:
        assert row["probability"] == pytest.approx(np.mean(waits > row["wait"]), abs=0.01)
    at_capacity = lindley(times, answers["capacity"]["service_rate"])
    assert np.mean(at_capacity > target) == pytest.approx(0.05, abs=0.01)

    description = describe_model(model)
    gaps, scale = np.diff(np.unique(times)), description["dispersion"][2]
    counts = np.bincount((times / scale["window"]).astype(int))[:-1]
    assert scale["value"] == pytest.approx(counts.var() / counts.mean(), rel=0.06)
    assert description["gap"]["quantiles"]["0.9"] == pytest.approx(np.quantile(gaps, 0.9), rel=0.02)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "bivariate"])
@pytest.mark.parametrize("phases", [2, 8])
def test_the_capacity_just_meets_its_target(shape, phases):
    model = random_model(shape, phases, 1)
    target = 5 / describe_model(model)["rate"]
    mu = ask(model, None, target)["capacity"]["service_rate"]
    assert ask(model, mu, target)["queue"]["probability_over_target"] == pytest.approx(0.01, 1e-3)


@pytest.mark.parametrize("mu", [1e-300, 18.181819, 1e12, 1e308])
@pytest.mark.parametrize("target", [0, 1e-300, 1e9, 1e300])
def test_extreme_questions_get_an_answer_or_a_reason(mu, target):
    answers = json.loads(json.dumps(ask(BURSTY, mu, target), allow_nan=False))
    assert all(answers[key] or answers[f"{key}_reason"] for key in ("queue", "capacity"))


def test_reasons_name_the_cause():
    batches = random_model("bmap", 2, 0)
    assert "unstable" in ask(POISSON, 3.0)["queue_reason"]
    assert "states" in ask(CHANNEL, 3.0)["queue_reason"]
    assert "own batch" in ask(batches, None, 0)["capacity_reason"]
    assert "limit is 128" in ask(Model.map([[-129]], *[[[1]]] * 129), 1e5, live=True)["queue_reason"]
