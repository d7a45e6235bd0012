import json

import numpy as np
import pytest
from examples import BURSTY, random_model
from pool_oracle import pool_waits
from scipy.stats import poisson

from streamfit import InputError, Model, TrackerSettings, simulate
from streamfit.analysis.moments import summarise
from streamfit.analysis.question import checked_question
from streamfit.analysis.queues.answers import answer_questions

POISSON = Model.map([[-3.0]], [[3.0]])


def ask(model, live=False, **question):
    return answer_questions(model, checked_question(**question), live=live)


def erlang_c(servers, load):
    blocked = poisson.pmf(servers, load) / poisson.cdf(servers, load)
    return blocked / (1 - load / servers * (1 - blocked))


@pytest.mark.parametrize(("servers", "load"), [(2, 1.0), (10, 9.0), (40, 5.0), (2000, 1950.0)])
def test_poisson_arrivals_give_erlangs_formula(servers, load):
    answers = ask(POISSON, servers=servers, service_time=load / 3, wait_target=0.1)
    assert answers["queue"]["probability_of_waiting"] == pytest.approx(erlang_c(servers, load), 1e-6, 0)
    sizes = np.arange(int(load) + 1, int(load) + 300)
    late = erlang_c(sizes, load) * np.exp(-0.3 * (sizes / load - 1))
    assert answers["capacity"]["servers"] == sizes[late <= 0.01][0]


@pytest.mark.parametrize("scv", [0.1, 0.3, 0.5, 0.9, 1.5, 20])
def test_one_server_gives_pollaczek_and_khinchines_mean(scv):
    queue = ask(POISSON, service_rate=4, service_scv=scv)["queue"]
    assert (queue["method"], queue["mean_wait"]) == ("exact", pytest.approx(0.75 * (1 + scv) / 2))


@pytest.mark.parametrize("model", [BURSTY, random_model("bmap", 2, 0)])
@pytest.mark.parametrize(("servers", "scv"), [(4, 1), (1, 0.4), (4, 3)])
def test_waits_and_capacity_agree_with_a_simulation(model, servers, scv):
    record = simulate(model, 200_000, seed=3)
    times = record.times if record.marks is None else np.repeat(record.times, record.marks)
    time = 0.6 * servers / summarise(model)["rate"]
    waits = pool_waits(times, servers, time, scv)
    target = float(np.quantile(waits, 0.9))
    answers = ask(
        model,
        servers=servers,
        service_rate=1 / time,
        service_scv=scv,
        wait_target=target,
        wait_probability=0.1,
    )
    assert answers["queue"]["mean_wait"] == pytest.approx(waits.mean(), rel=0.08)
    assert answers["queue"]["probability_of_waiting"] == pytest.approx(np.mean(waits > 0), abs=0.015)
    assert answers["capacity"]["service_rate"] == pytest.approx(1 / time, rel=0.03)


@pytest.mark.parametrize("time", [1e-300, 1e-3, 1e300])
@pytest.mark.parametrize("target", [0, 1e300])
@pytest.mark.parametrize("scv", [0, 1, 100])
def test_extreme_pools_get_an_answer_or_a_reason(time, target, scv):
    answers = ask(BURSTY, live=True, servers=500, service_time=time, wait_target=target, service_scv=scv)
    json.dumps(answers, allow_nan=False)
    assert all(answers[key] or answers[f"{key}_reason"] for key in ("queue", "capacity"))


@pytest.mark.parametrize(
    "bad",
    [{"service_rate": 1, "service_time": 1}, {"servers": 0}, {"service_scv": -1}, {"service_time": "soon"}],
)
def test_bad_pools_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        TrackerSettings(**bad)
