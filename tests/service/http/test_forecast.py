"""Forecasts over hours and days from a daemon: the route, the metrics, and keeping what was learned."""

import time

import numpy as np
import pytest
from daemons import command, daily_counts, running, wire
from examples import BIVARIATE, BURSTY

MIDNIGHT, DAY = 20_000 * 86_400, 86_400


async def test_the_route_and_the_metrics_give_tomorrows_peak():
    async with running(phases=1, timezone="Europe/Berlin") as daemon:
        await daemon.send(daily_counts(5, MIDNIGHT), wire(BURSTY, 600, "young"))
        status, found = await daemon.get("/v1/forecast?stream=shop")
        assert (status, found["health"], found["times"][0], len(found["rate"])) == (200, "ok", MIDNIGHT, 24)
        assert np.argmax(found["rate"]) in (11, 12)
        assert max(found["past"]["rate"]) == pytest.approx(15, rel=0.03)
        peak = "forecast_peak_rate_per_second"
        assert await daemon.metric(peak, stream="shop", ahead="24h") == pytest.approx(15, rel=0.05)
        assert await daemon.metric(peak, stream="shop", ahead="1h") == pytest.approx(5, rel=0.1)
        assert await daemon.metric(peak, stream="young") == 0
        await daemon.pass_time(DAY)
        assert (await daemon.get("/v1/forecast?stream=shop"))[1]["health"] == "silent"
        assert await daemon.metric(peak) == 0


async def test_it_starts_at_the_latest_event_and_names_what_is_wrong():
    async with running() as daemon:
        await daemon.send(data := wire(BURSTY, 610), wire(BIVARIATE, 600, "channel"))
        found = (await daemon.get("/v1/forecast?stream=lan&ahead=10s&step=1s"))[1]
        assert found["times"][0] == pytest.approx(float(data.splitlines()[-1].split()[0]))
        for query, status, cause in [
            ("", 400, "name a stream"),
            ("stream=lan&ahead=soon", 400, "not a duration"),
            ("stream=lan&ahead=8d", 400, "at most 7d"),
            ("stream=lan&step=1ms", 400, "step must"),
            ("stream=other", 404, "no events"),
            ("stream=channel", 404, "not states"),
        ]:
            answer = await daemon.get(f"/v1/forecast?{query}")
            assert (answer[0], cause in answer[1]["error"]) == (status, True), answer


@pytest.mark.parametrize(("flags", "kept"), [({}, {"shop"}), ({"idle_timeout": "24h"}, set())])
async def test_a_stream_with_a_past_outlasts_a_weekend_unless_the_user_set_the_timeout(flags, kept):
    async with running(phases=1, **flags) as daemon:
        await daemon.send(daily_counts(2, MIDNIGHT), wire(BURSTY, 600))
        engine = daemon.daemon.engine
        for idle_days, left in [(3, kept), (8.1, set())]:
            await engine.change_streams(engine.streams.expire, time.monotonic() + (idle_days - 1) * DAY)
            assert (await daemon.streams()).keys() == left


async def test_a_past_sent_from_a_file_and_then_followed_live_is_one_healthy_stream(tmp_path):
    lines = daily_counts(5, now := int(time.time()) // 1800 * 1800).splitlines(keepends=True)
    (tmp_path / "past.jsonl").write_bytes(b"".join(lines[:-3]))
    async with running() as daemon:
        sent = await command("send", tmp_path / "past.jsonl", "--to", daemon.to)
        assert sent.returncode == 0, sent.stderr
        for line in lines[-3:]:
            await daemon.send(line)
        found = (await daemon.get("/v1/forecast?stream=shop"))[1]
        assert (await daemon.streams()).keys() == {"shop"}
        assert (found["health"], found["times"][0]) == ("ok", now)
        usual = 10 - 5 * np.cos((np.array(found["times"]) + 1800) * np.pi / 43200)
        assert found["rate"] == pytest.approx(usual, rel=0.1)


async def test_so_is_a_past_of_single_events(tmp_path):
    random, now = np.random.default_rng(0), time.time()
    times = np.sort(random.uniform(now - 4 * DAY, now, 60_000))
    times = times[random.uniform(0, 15, len(times)) < 10 - 5 * np.cos((times - now) * np.pi / 43200)]
    np.savetxt(tmp_path / "past.txt", times[:-20], fmt="%.6f")
    async with running() as daemon:
        sent = await command("send", tmp_path / "past.txt", "--stream", "web", "--to", daemon.to)
        assert sent.returncode == 0, sent.stderr
        for each in times[-20:]:
            await daemon.send(b"%.6f web\n" % each)
        found = (await daemon.get("/v1/forecast?stream=web"))[1]
        assert (found["health"], found["times"][0]) == ("ok", pytest.approx(times[-1], abs=1e-3))
        assert max(found["rate"]) / min(found["rate"]) == pytest.approx(3, rel=0.25)
