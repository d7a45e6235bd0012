"""The advice on servers, judged by Erlang's formula and by a queue that shares no code with it."""

import heapq
import json

import numpy as np
import pytest
from scipy.stats import poisson
from streams import after, component

from streamfit import Events, InputError, Tracker, TrackerSettings
from streamfit.clock.marks import MarkReader
from streamfit.tracking.component import Batch
from streamfit.tracking.scaling.planner import Planner

POOL = {"phases": 1, "service_time": 2.0, "wait_target": 1.0}
DAY, _COUNTS = 86_400, MarkReader("none", "counts")


def arrivals(rates, seconds, seed=0):
    """Poisson times, at each rate for so many seconds."""
    random, edges = np.random.default_rng(seed), np.append(0, np.broadcast_to(seconds, len(rates)).cumsum())
    spans = zip(rates, edges, edges[1:], strict=False)
    return np.concatenate(
        [np.sort(random.uniform(a, b, random.poisson(rate * (b - a)))) for rate, a, b in spans]
    )


def erlang_servers(load, patience, late=0.01):
    servers = np.arange(int(load) + 1, 2 * int(load) + 30)
    blocked = poisson.pmf(servers, load) / poisson.cdf(servers, load)
    waiting = blocked / (1 - load / servers * (1 - blocked))
    return servers[np.argmax(waiting * np.exp((load - servers) * patience) <= late)]


def planned(times, work=None, **settings):
    """The servers asked for at each 15 s, and the last state."""
    ticks = np.arange(15, times[-1], 15)
    ends = np.searchsorted(times[1:], ticks)
    edges = np.unique([0, *ends]).tolist()
    batch = Batch(
        Events(np.diff(times)),
        (times[1:] * 1e9).astype(np.int64),
        None if work is None else work[1:],
        edges=edges,
    )
    at = component(Planner, **POOL | settings).through(batch)
    states = map(at, np.searchsorted(edges, ends) - 1)
    return np.array(
        [1, *(state.servers_at(tick) or 1 for state, tick in zip(states, ticks, strict=True))]
    ), at(len(edges) - 2)


def waits(times, work, wanted, startup):
    lag = -(-startup // 15)
    ready, busy, now, found = (
        [wanted[max(tick - lag, 0) : tick + 1].min() for tick in range(len(wanted))],
        [],
        0.0,
        [],
    )
    for time, length in zip(times.tolist(), work.tolist(), strict=True):
        now = max(now, time)
        while len(busy) >= ready[min(int(now / 15), len(ready) - 1)] or (busy and busy[0] <= now):
            tick = (now // 15 + 1) * 15
            now = tick if busy[0] > tick else max(now, heapq.heappop(busy))
        heapq.heappush(busy, now + length)
        found.append(now - time)
    return np.array(found)


def capacity_of(planner):
    return planner.describe("summary", {"rate": 1.0})["capacity"]


@pytest.mark.parametrize(("rate", "service_time"), [(0.2, 2.0), (5, 2.0), (50, 0.2), (100, 10.0)])
def test_steady_traffic_gets_erlang_s_answer_and_keeps_it(rate, service_time):
    wanted, _ = planned(arrivals([rate], 3600), service_time=service_time)
    needed = erlang_servers(rate * service_time, 1 / service_time)
    assert needed <= np.median(wanted[40:]) <= 1.06 * needed + 1
    assert np.count_nonzero(np.diff(wanted[40:])) < 12


@pytest.mark.parametrize("startup", [0, 120])
def test_a_swinging_load_meets_the_target_and_the_record_is_true(startup):
    times = arrivals(3 + 2 * np.sin(np.arange(480) / 20), 60)
    work = np.random.default_rng(1).exponential(2, len(times))
    wanted, planner = planned(times, work, service_time="measured", startup_time=startup)
    late = (waits(times, work, wanted, startup) > 1)[500:].mean()
    assert late < 0.015
    assert capacity_of(planner)["observed_over_target"] == pytest.approx(late, abs=0.005)
    assert wanted.mean() < erlang_servers(10, 0.5) * 0.8


def test_a_surge_is_met_at_once_and_the_advice_falls_after_it():
    wanted, _ = planned(arrivals([5, 25, 5], [3600, 600, 1200]), startup_time=60)
    assert wanted[242:280].min() >= erlang_servers(50, 0.5) - 2
    assert wanted[280 + 24 :].max() < 1.6 * erlang_servers(10, 0.5)


def test_bursts_within_a_step_get_more_servers():
    random = np.random.default_rng(0)
    times = np.sort(np.repeat(arrivals([5], 1800), 8) + random.exponential(0.01))
    wanted, _ = planned(times + np.arange(len(times)) * 1e-7, service_time=0.1, wait_target=0.05)
    assert (waits(times, random.exponential(0.1, len(times)), wanted, 0) > 0.05)[8000:].mean() < 0.02


@pytest.mark.parametrize(("size", "period"), [(2, 100), (100, 600)])
def test_sparse_bunches_of_long_requests_are_not_taken_for_a_steady_rate(size, period):
    times = (np.arange(0, 100 * 600, period)[:, None] + np.linspace(1, 2, size)).ravel()
    wanted = planned(times, service_time=300.0, wait_target=30.0)[0]
    work = np.random.default_rng(0).exponential(300, len(times))
    in_service = [np.count_nonzero((times <= now) & (times + work > now)) for now in times[size - 1 :: size]]
    assert wanted[400:].mean() < 2.5 * np.quantile(in_service, 0.99)
    assert (waits(times, work, wanted, 0)[10 * size :] > 30).mean() < 0.02


def test_longer_work_is_followed_within_five_minutes_of_the_start_up():
    times = arrivals([5], 7200)
    work = np.random.default_rng(1).exponential(2, len(times)) * np.where(times > 3600, 1.5, 1)
    wanted, planner = planned(times, work, service_time="measured", startup_time=60)
    late = waits(times, work, wanted, 60) > 1
    assert late[(times > 3960) & (times < 4560)].mean() < 0.02
    assert capacity_of(planner)["service_time"] == pytest.approx(3, rel=0.07)


def test_response_times_that_include_a_growing_queue_do_not_run_away():
    times = arrivals([5], 5400)
    work = np.random.default_rng(1).exponential(2, len(times)) + np.maximum(times - 3600, 0) * 0.2
    wanted, planner = planned(times, work, service_time="measured")
    assert wanted.max() < 4 * erlang_servers(10, 0.5)
    assert "in the way that waiting does" in capacity_of(planner)["shortfall"]


def test_a_stream_that_stops_dead_holds_and_counts_of_zero_fall():
    tracker = Tracker(**POOL, min_servers=0)
    assert tracker.servers_at(0) is None
    tracker.update(times := arrivals([5], 1800))
    saved, capacity = tracker.snapshot(), json.loads(json.dumps(tracker.latest.summary["capacity"]))
    assert capacity["plan"][0][1] == capacity["servers"]
    assert (
        tracker.servers_at(times[-1] + 3 * DAY)
        == tracker.servers_at(times[-1] + 30)
        >= erlang_servers(10, 0.5)
    )
    assert tracker.snapshot() == saved
    counts = np.append(np.random.default_rng(0).poisson(75, 200), np.zeros(40, int))
    tracker = Tracker(**POOL, values="counts", min_servers=0)
    tracker.update(15.0 * np.arange(240), counts)
    assert tracker.latest.summary["capacity"]["plan"] == [[15.0 * 239, 0]]


@pytest.mark.parametrize("rate", [0.03, 0.5])
def test_the_plan_falls_for_the_usual_night_and_rises_before_the_morning(rate):
    times = arrivals([0, rate, 0] * 5, np.tile([9 * 3600, 8 * 3600, 7 * 3600], 5))
    tracker = Tracker(**POOL | {"service_time": 60.0}, startup_time="5min", min_servers=0)
    tracker.update(times)
    assert tracker.servers_at(4 * DAY + 18 * 3600) == tracker.servers_at(5 * DAY + 8 * 3600) == 0
    assert tracker.servers_at(5 * DAY + 9 * 3600 - 300) >= erlang_servers(60 * rate, 1 / 60) - 1
    # A busy stream that then does not start may have lost its sender.
    assert (tracker.servers_at(5 * DAY + 12 * 3600) > 0) == (rate == 0.5)


def test_the_bounds_hold_and_a_shortfall_is_named():
    wanted, planner = planned(arrivals([0.1, 20], 1200), min_servers=4, max_servers=30)
    assert (wanted[8:].min(), wanted.max()) == (4, 30)
    assert "the limit is 30" in capacity_of(planner)["shortfall"]
    for settings in (
        {"min_servers": 5, "max_servers": 4},
        {"service_time": "measured"},
        {"startup_time": -1},
    ):
        with pytest.raises(InputError, match=next(iter(settings))):
            TrackerSettings(**settings)


def test_huge_counts_are_planned_and_recorded():
    counts = Events.from_counts(np.random.default_rng(0).poisson(3e6, 200), 15.0)
    fresh = Planner.new(TrackerSettings(service_time=0.01, wait_target=0.01, max_servers=1900), _COUNTS)
    assert capacity_of(after(fresh, counts))["observed_over_target"] > 0.9
    fresh = Planner.new(TrackerSettings(service_time=0.01, wait_target=0.01), _COUNTS)
    capacity = capacity_of(after(fresh, counts))
    assert (2000 < capacity["servers"] < 2250, capacity["observed_over_target"] < 0.01) == (True, True)


def test_a_new_question_keeps_the_traffic_and_starts_a_new_record():
    tracker, times = Tracker(**POOL), arrivals([5], 2000)
    tracker.update(times[:9000])
    tracker = Tracker.restore(tracker.snapshot(), TrackerSettings(**POOL | {"service_time": 4.0}))
    capacity = tracker.update(times[9000:])[-1].summary["capacity"]
    assert capacity["servers"] == pytest.approx(erlang_servers(20, 0.25), abs=3)
    assert capacity["observed_events"] < 1200
