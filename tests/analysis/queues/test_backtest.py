import json

import numpy as np
import pytest
from examples import BURSTY, CHANNEL
from pool_oracle import pool_waits

from streamfit import Events, InputError, Model, fit, score, simulate
from streamfit.analysis.question import Question
from streamfit.analysis.queues.trace import FluidTrace, Trace, trace_of

RECORD = simulate(BURSTY, 60_000, seed=2)
SMOOTH = Model.mmpp([[0]], [1 / RECORD.gaps.mean()])


def test_the_true_model_holds_and_nothing_is_added_unasked():
    assert score(BURSTY, RECORD, service_rate=50, wait_target=0.5).backtest["outcome"] == "held"
    assert "backtest" not in score(BURSTY, RECORD).to_document()


def test_a_model_without_the_bursts_fails_and_the_files_own_pool_holds():
    found = fit(RECORD, phases=1, service_time="500ms", service_scv=0.5, wait_target=0.1).backtest
    json.dumps(found, allow_nan=False)
    assert found["outcome"] == "failed"
    assert "--method multiscale" in found["reasons"][1]
    advised, needed = (found["capacity"][key]["servers"] for key in ("model", "file"))
    late = [np.mean(pool_waits(RECORD.times, size, 0.5, 0.5) > 0.1) for size in (advised, needed, needed - 2)]
    assert late[0] == pytest.approx(found["capacity"]["late"], rel=0.1)
    assert late[1] < 0.012 < late[2]


def test_batches_queue_even_if_the_model_ignores_them():
    record = Events.from_times(np.arange(2000.0), sizes=np.full(2000, 3))
    found = fit(record, kind="mmpp", phases=1, service_time=0.1, service_scv=0).backtest
    assert found["customers"] == 6000
    assert found["queue"]["file"]["mean_wait"] == pytest.approx(0.1)


def test_the_queue_is_empty_after_a_break():
    record = Events.from_gaps([1.0, 1.0], segments=[0, 1])
    found = score(SMOOTH, record, service_time=3, service_scv=0, resolution="off").backtest
    assert found["queue"]["file"]["mean_wait"] == pytest.approx(1)


def test_counts_never_confirm_an_answer():
    counts = np.random.default_rng(0).poisson(10, 3000).astype(float)
    counts[5] = np.nan
    found = score(Model.mmpp([[0]], [10]), Events.from_counts(counts, 1), service_rate=20).backtest
    assert found["outcome"] == "unknown"
    assert found["queue"]["file"]["mean_wait"] == pytest.approx(0.05, rel=0.1)
    assert "only event times" in found["reasons"][-1]


def test_questions_that_cannot_be_answered_are_refused():
    with pytest.raises(InputError, match="arrivals"):
        score(CHANNEL, simulate(CHANNEL, 100), service_rate=5)
    with pytest.raises(InputError, match="need service_time"):
        score(BURSTY, RECORD, servers=3)


def test_a_multiscale_fit_is_backtested_too():
    found = fit(simulate(BURSTY, 3000), method="multiscale", max_phases=4, service_rate=50).backtest
    assert found["queue"]["file"]["mean_wait"] > 0


def test_32_phases_that_act_as_two_score_as_two():
    idle = np.ones((16, 16)) - 16 * np.eye(16)
    generator = np.kron(BURSTY.generator, np.eye(16)) + np.kron(np.eye(2), idle)
    large = Model.mmpp(generator, np.repeat(np.diag(BURSTY.matrices["D1"]), 16))
    record = simulate(BURSTY, 2000)
    found, expected = (score(model, record, wait_target=0.5) for model in (large, BURSTY))
    assert (found.loglik, found.ks_distance) == pytest.approx((expected.loglik, expected.ks_distance), 1e-5)
    assert found.backtest["capacity"]["model"] == pytest.approx(expected.backtest["capacity"]["model"], 1e-5)


@pytest.mark.parametrize(
    "asked", [{"wait_target": 0.5}, {"wait_target": 0.002}, {"wait_target": 0.01, "service_time": 0.02}]
)
def test_counts_as_a_flow_need_the_capacity_that_they_do_one_by_one(asked):
    random, question = np.random.default_rng(0), Question(**asked)
    record = Events.from_counts(random.poisson(5000 * random.lognormal(0, 0.2, 200)), 2.0)
    flow, singly = (sort(record, 1.0).capacity(question).total_rate for sort in (FluidTrace, Trace))
    assert flow == pytest.approx(singly, rel=0.03)


def test_a_late_peak_in_huge_counts_sets_the_file_s_capacity():
    record = Events.from_counts([10**7] * 90 + [3 * 10**7] * 10, 60)
    capacity = trace_of(record, 1.0).capacity(Question(wait_target=0.05))
    assert capacity.total_rate == pytest.approx(5e5, rel=0.005)
