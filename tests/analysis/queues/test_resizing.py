"""A pool that is resized: by hand, against Erlang's formula, and as a flow against single requests."""

import math

import numpy as np
import pytest

from streamfit.analysis.queues.resizing import POLL, Flow, Requests, autoscaled, least_enough, ready_servers


@pytest.mark.parametrize("startup", [0, 15, 20, 45, 60, 1e6])
def test_a_server_is_ready_once_it_has_been_wanted_for_its_whole_start_up(startup):
    wanted, lag = np.random.default_rng(1).integers(0, 9, 50), math.ceil(startup / POLL)
    expected = [wanted[max(poll - lag, 0) : poll + 1].min() for poll in range(50)]
    assert ready_servers(wanted, startup).tolist() == expected


def test_requests_wait_for_a_server_and_one_that_is_let_go_finishes():
    # They start at 15, 30 and 115: the last waits until both busy servers are done, since only one stays.
    requests, ready = Requests(np.array([1.0, 20, 50]), np.array([100.0, 40, 1])), np.array([0, 1, 2, 1])
    late = [requests.late(ready, target).tolist() for target in (9.9, 10, 14, 64.9, 65)]
    assert late == [[1, 1, 0, 1], [1, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]
    assert requests.late(np.zeros(4, int), 1e9).sum() == 3


def test_a_fixed_pool_follows_erlang():
    random, count = np.random.default_rng(2), 400_000
    requests = Requests(random.exponential(0.5, count).cumsum(), random.exponential(1, count))
    edges = np.arange(0, requests.times[-1] + POLL, POLL)
    ready, expected = np.full(len(edges) - 1, 3), 4 / 9 * math.exp(-1)  # a load of 2 on 3 servers
    assert requests.late(ready, 1.0).sum() / count == pytest.approx(expected, rel=0.05)
    flow = Flow(edges, 2 * edges, np.ones(len(ready)), 1.0)
    assert flow.late(ready, 1.0).sum() / flow.arrived[-1] == pytest.approx(expected)


def test_a_flow_builds_and_clears_a_backlog_as_single_requests_do():
    random, edges = np.random.default_rng(3), np.arange(201) * POLL
    counts = random.poisson(np.where(abs(np.arange(200) - 60) < 10, 130, 70) * POLL)
    times = np.sort((np.repeat(np.arange(200), counts) + random.random(counts.sum())) * POLL)
    single = Requests(times, random.exponential(0.5, len(times))).late(ready := np.full(200, 50), 5.0)
    flow = Flow(edges, np.append(0.0, counts.cumsum()), np.full(200, 0.5), 1.0).late(ready, 5.0)
    assert flow.sum() == pytest.approx(single.sum(), rel=0.05)
    assert single.sum() > 0.2 * counts.sum()


def test_the_autoscaler_has_a_growth_limit_a_tolerance_and_a_window():
    load = np.r_[np.full(6, 20.0), np.full(2, 21.5), np.full(22, 1.0)]
    assert autoscaled(load, 0.5, 1, 99).tolist() == [5, 10, 20, *[40] * 25, 2, 2]
    assert autoscaled(load, 0.5, 3, 12).tolist() == [7, *[12] * 27, 3, 3]


@pytest.mark.parametrize(("needed", "found"), [(1, 3), (4, 4), (37, 37), (500, 100)])
def test_the_least_that_is_enough_keeps_its_bounds(needed, found):
    assert least_enough(lambda servers: servers >= needed, 3, 100, guess=10) == found
