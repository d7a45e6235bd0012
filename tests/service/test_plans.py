"""The advice that a real daemon exports between updates."""

import asyncio
import time
from types import SimpleNamespace

import numpy as np
import pytest
from daemons import TIMEOUT, running

from streamfit import Tracker
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service import plans
from streamfit.service.plans import for_autoscaler

MIDNIGHT = 1_700_006_400
BUSY = {"wait_target": "200ms", "service_time": "100ms"}
SLOW = {"wait_target": "20s", "service_time": "300s"}


@pytest.fixture(autouse=True)
def visits_in_every_round(monkeypatch):
    monkeypatch.setattr(plans, "_PERIOD", 0.0)
    monkeypatch.setattr(plans, "_LONGEST_VISITS", TIMEOUT)


def poisson(rate, seconds, start=MIDNIGHT):
    random = np.random.default_rng(start)
    return start + np.sort(random.uniform(0, seconds, random.poisson(rate * seconds))).round(6)


def lines(times):
    return encode("api", Stamps.from_arrays(np.asarray(times)))


async def advice_after(daemon, seconds):
    await daemon.pass_time(seconds)
    await daemon.daemon.engine.change_streams(lambda: None)
    servers = (await daemon.streams())["api"]["servers"]
    assert f'streamfit_required_servers{{stream="api"}} {servers}' in (await daemon.get("/metrics"))[1]
    assert await daemon.metric("autoscaler_servers") == for_autoscaler(servers)
    return servers


@pytest.mark.parametrize("is_caught_up", [False, True])
async def test_the_advice_falls_at_night_and_rises_before_the_day(is_caught_up):
    times = np.concatenate([poisson(0.1, 8 * 3600, MIDNIGHT + day * 86_400 + 9 * 3600) for day in range(9)])
    tracker = Tracker(**SLOW, startup_time="300s")
    tracker.update(times)
    morning = MIDNIGHT + 9 * 86_400 + 9 * 3600 - times[-1]
    async with running(**SLOW, startup_time="300s") as daemon:
        await daemon.send(lines(times))
        owner = SimpleNamespace(alive_until=time.monotonic() + TIMEOUT * is_caught_up)
        daemon.daemon.engine.streams.owners["api"] = owner
        assert await advice_after(daemon, 0) > 20
        assert await advice_after(daemon, 6 * 3600) == 1
        assert await daemon.metric("required_service_rate_per_second") == pytest.approx(1 / 300)
        early = await advice_after(daemon, morning - 6 * 3600 - 100)
        assert early == tracker.servers_at(times[-1] + morning - 100) > 20
        del daemon.daemon.engine.streams.owners["api"]


async def test_a_sparse_stream_is_planned_from_the_events_that_are_still_held():
    times, tracker = poisson(0.01, 40_000).round().repeat(2), Tracker(**SLOW)  # ties are held
    tracker.update(times[:-12])
    async with running(**SLOW) as daemon:
        await daemon.send(lines(times[:-12]))
        for each in times[-12:]:
            tracker.update([each])
            await daemon.send(lines([each]))
            assert await advice_after(daemon, 5) == tracker.servers_at(each + 5) > 1
        assert (await daemon.latest("api"))["time"] < times[-1]
        assert await advice_after(daemon, 7200) == tracker.servers_at(times[-1] + 7200)


async def test_a_busy_stream_that_stops_dead_is_held():
    async with running(**BUSY) as daemon:
        await daemon.send(lines(poisson(100, 120)))
        servers = await advice_after(daemon, 0)
        assert await advice_after(daemon, 7200) == servers > 10
        assert (await daemon.streams())["api"]["health"] == "silent"


async def test_it_falls_if_its_partition_is_caught_up_and_returns_with_the_traffic(cluster):
    async with cluster.daemon(**BUSY, min_servers=2) as daemon:
        await cluster.produce({"key": b"api", "value": lines(poisson(100, 120))})
        await daemon.until("absorbed_events_total", 10_000)
        owner = daemon.daemon.engine.streams.owners["api"]
        async with asyncio.timeout(TIMEOUT):
            while not owner.alive_until:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        assert await advice_after(daemon, 200) > 10
        assert await advice_after(daemon, 200) == 2
        await cluster.produce({"key": b"api", "value": lines(poisson(100, 60, MIDNIGHT + 520))})
        await daemon.until("required_servers", 10)


def test_a_tolerance_of_a_tenth_hides_no_shortage():
    assert [for_autoscaler(servers) for servers in range(11)] == list(range(11))
    for servers in range(2, 2000):
        assert 10 * for_autoscaler(servers) > 11 * (servers - 1) >= 10 * (for_autoscaler(servers) - 1)
