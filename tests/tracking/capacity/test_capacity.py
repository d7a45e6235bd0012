import json

import numpy as np
import pytest
from examples import MILD
from following import Trial, daily, stepped, waits
from streams import after, component, times_of, track

from streamfit import Events, Tracker, read_events
from streamfit.tracking.capacity.adviser import Adviser
from streamfit.tracking.capacity.shadow_queues import service_table
from streamfit.tracking.scaling.planner import Planner


def followed(times, **question):
    """The share late and the cost of following a tracker's advice."""
    trial = Trial(times, **question)
    changes, capacities, _ = trial.advice(track(times, phases=1, **question)[1])
    return trial.late(changes, capacities), trial.mean_capacity(changes, capacities) / trial.best_fixed()


def advised(blocks, **question):
    """The `capacity` after these blocks, where the model has no answer."""
    adviser, start = component(Adviser, **question) or component(Planner, **question), 0.0
    for block in blocks:
        adviser, start = after(adviser, block, start=start), start + np.nansum(block.gaps)
    summary = adviser.describe("summary", {"rate": 1.0, "capacity": None, "capacity_reason": "too large"})
    json.dumps(summary, allow_nan=False)
    return summary["capacity"]


def poisson(blocks, size=1):
    gaps = np.random.default_rng(1).exponential(1, (blocks, 250))
    return [Events(row, None if size == 1 else np.full(251, size, np.int32)) for row in gaps]


def test_the_simulation_that_judges_gives_erlangs_chance_of_waiting():
    gaps, work = np.random.default_rng(0).exponential(1, (2, 200_000))
    found = waits(gaps.cumsum(), work, np.zeros(1), np.ones(1), np.full(1, 2.0))
    assert np.mean(found > 0) == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize("scv", [0.0, 0.25, 1.0, 10.0])
def test_service_times_have_the_mean_and_variability_asked(scv):
    assert (service_table(scv).mean(), service_table(scv).var()) == pytest.approx((1, scv), rel=0.01)


@pytest.mark.parametrize(
    "pool", [{}, {"servers": 8, "service_scv": 0.0}, {"service_time": 0.3, "service_scv": 3.0}]
)
def test_advice_holds_on_a_still_stream_at_little_cost(pool):
    late, cost = followed(times_of(MILD, 40_000, 3), wait_target=0.1, **pool)
    assert late < 0.015
    assert cost < 1.05


@pytest.mark.parametrize("times", [stepped(6, 40_000, 2), stepped(0.1, 20_000, 2), daily(40_000, 2)])
def test_advice_follows_a_moving_rate(times):
    late, cost = followed(times, wait_target=0.1)
    assert late < 0.015
    assert cost < 0.9


@pytest.mark.parametrize("gaps", [5, 50])
def test_advice_holds_on_inference_requests(data_dir, gaps):
    times = read_events(data_dir / "traffic/azure-llm-requests.csv").gaps.cumsum()
    late, cost = followed(times, wait_target=gaps * times[-1] / len(times))
    assert late < 0.015
    assert cost < 1.35


@pytest.mark.parametrize("pool", [{}, {"servers": 5}, {"service_time": 0.2}])
def test_the_record_is_what_following_the_advice_gives(pool):
    times, question = times_of(MILD, 30_000, 4), {"wait_target": 0.03, "wait_probability": 0.1, **pool}
    trial = Trial(times, **question)
    changes, capacities, record = trial.advice(track(times, phases=1, **question)[1])
    assert record == pytest.approx(trial.late(changes, capacities, first=100), rel=0.2)


@pytest.mark.parametrize(("target", "probability"), [(0.0, 0.01), (5.0, 0.1), (5.0, 0.001), (5.0, 1e-9)])
def test_poisson_arrivals_get_about_the_textbook_rate(target, probability):
    rate = advised(poisson(800), wait_target=target, wait_probability=probability)["service_rate"]
    exact = np.geomspace(1, 1000, 10_000)
    exact = exact[np.exp(-(exact - 1) * target) / exact <= probability][0]
    assert rate == pytest.approx(exact, rel=0.3)


def test_the_model_keeps_its_own_answer_beside_the_advice():
    capacity = track(times_of(MILD, 3000), wait_target=0.1)[1][-1].summary["capacity"]
    assert 0.7 < capacity["service_rate"] / capacity["model_service_rate"] < 1.5
    assert capacity["service_rate"] != capacity["model_service_rate"]


def test_advice_holds_for_batches():
    times, sizes = stepped(1, 20_000, 6), np.random.default_rng(7).integers(1, 10, 20_000)
    trial = Trial(times.repeat(sizes), wait_target=0.05)
    updates = track(times, sizes, kind="bmap", phases=1, wait_target=0.05)[1]
    changes, capacities, _ = trial.advice(updates)
    assert trial.late(changes, capacities) < 0.015
    assert trial.mean_capacity(changes, capacities) < 1.1 * trial.best_fixed()


def test_batches_count_as_their_requests_and_need_no_model_answer():
    capacity = advised(poisson(20, size=10), wait_target=5.0)
    assert (capacity["model_service_rate"], capacity["model_reason"]) == (None, "too large")
    assert capacity["observed_events"] == 19 * 2500


def test_a_target_out_of_reach_is_said_to_be():
    assert "no capacity" in advised(poisson(5, size=2), wait_target=0.0)["shortfall"]
    assert "the limit is" in advised(poisson(5), wait_target=1.0, service_time=50_000.0)["shortfall"]


def test_counts_get_advice_that_says_what_it_assumes():
    times = stepped(1, 60_000, 5)
    counts = np.bincount(times.astype(int)).astype(float)
    counts[100] = np.nan
    updates = Tracker(phases=1, wait_target=0.05).update(Events.from_counts(counts[:-1], 1.0))
    capacity = updates[-1].summary["capacity"]
    assert capacity["service_rate"] == pytest.approx(Trial(times, wait_target=0.05).best_fixed(), rel=0.15)
    assert "shorter bursts" in capacity["assumes"]


def test_silence_ties_and_breaks_leave_the_advice_finite():
    assert advised([Events(np.zeros(9))], wait_target=1.0) is None
    assert advised([Events.from_counts([0] * 9, 1.0)] * 3, wait_target=1.0)["service_rate"] > 0
    odd = [Events(np.array([np.nan])), Events(np.zeros(250)), Events(np.array([1e9]))]
    for pool in ({}, {"service_time": 2.0}):
        assert 1 < advised(poisson(9) + odd + poisson(9), wait_target=5.0, **pool)["service_rate"] < 1e4


def test_the_unit_of_time_changes_nothing():
    slow = advised(poisson(20), wait_target=5.0)
    fast = advised([Events(block.gaps * 1e-6) for block in poisson(20)], wait_target=5e-6)
    assert fast["service_rate"] == pytest.approx(slow["service_rate"] * 1e6)


@pytest.mark.parametrize("pool", [{}, {"service_time": 0.2}])
def test_a_restored_tracker_advises_the_same(pool):
    times, tracker = times_of(MILD, 4000), Tracker(phases=1, wait_target=0.1, **pool)
    tracker.update(times[:2100])
    restored = Tracker.restore(tracker.snapshot())
    assert restored.update(times[2100:])[-1].summary == tracker.update(times[2100:])[-1].summary


@pytest.mark.parametrize("question", [{"wait_target": 0.02}, {"wait_target": 0.02, "servers": 120}])
def test_counts_served_as_a_fluid_get_the_advice_of_those_served_singly(question):
    random = np.random.default_rng(0)
    counts = random.poisson(24_000 * random.lognormal(0, 0.1, 330))
    capacities = []
    for block in (10, 11):  # on either side of the limit
        adviser = component(Adviser, **question)
        for first in range(0, len(counts), block):
            adviser = after(adviser, Events.from_counts(np.resize(counts[first : first + block], block), 1.0))
        capacities.append(adviser.describe("summary", {"rate": 24_000})["capacity"])
    assert capacities[1]["service_rate"] == pytest.approx(capacities[0]["service_rate"], rel=0.05)
    assert capacities[1]["observed_over_target"] == pytest.approx(
        capacities[0]["observed_over_target"], abs=0.01
    )
