"""The outlook in the metrics and the health of a real daemon."""

import json

import numpy as np
import pytest
from daemons import running, wire
from examples import CHANNEL
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode


async def test_a_surge_shows_until_the_stream_is_silent():
    stamps = Stamps.from_arrays(surging(surge=16_000))  # the planner decides every 15 seconds
    async with running(wait_target="50ms", service_time="20ms", horizon=1) as daemon:
        await daemon.send(encode("web", stamps[:20_000]))
        assert (await daemon.streams())["web"]["health"] == "ok"
        assert await daemon.metric("incident") == 0
        assert await daemon.metric("forecast_rate_per_second", quantile="0.5") == pytest.approx(100, rel=0.1)
        assert await daemon.metric("forecast_exceeded_ratio", quantile="0.9") == pytest.approx(0.1, abs=0.06)

        await daemon.send(encode("web", stamps[20_000:]))
        row, capacity = (await daemon.streams())["web"], (await daemon.latest("web"))["summary"]["capacity"]
        assert (row["health"], row["incident"]["kind"]) == ("incident", "surge")
        assert await daemon.metric("incident", kind="surge") == await daemon.metric("incident") == 1
        assert await daemon.metric("required_servers") == capacity["servers"] > 600 * 0.02
        assert await daemon.metric("model_servers") == capacity["model_servers"]
        assert await daemon.metric("model_service_rate_per_second") == capacity["model_service_rate"]
        assert await daemon.metric("advice_over_target_ratio") == capacity["observed_over_target"]
        assert await daemon.metric("advice_recent_over_target_ratio") == capacity["recent_over_target"]
        assert await daemon.metric("advice_observed_events") == capacity["observed_events"]
        assert await daemon.metric("advice_allowed_over_target_ratio") == 0.01

        await daemon.pass_time(60)
        row = (await daemon.streams())["web"]
        assert (row["health"], row["incident"]) == ("silent", None)
        assert "_rate_per_second{quantile" not in (await daemon.get("/metrics"))[1]
        assert await daemon.metric("forecast_mean_rate_per_second") == await daemon.metric("incident") == 0
        assert await daemon.metric("required_servers") == capacity["servers"]


async def test_counts_are_traffic_by_what_they_count():
    counts = [0, *np.random.default_rng(0).poisson(20, 300).tolist(), "?"]
    lines = (json.dumps({"time": time, "stream": "api", "count": count}) for time, count in enumerate(counts))
    async with running() as daemon:
        await daemon.send("\n".join(lines).encode() + b"\n")
        assert await daemon.metric("arrivals_total") == sum(counts[1:-1])
        assert await daemon.metric("forecast_mean_rate_per_second") == pytest.approx(20, rel=0.1)


async def test_a_stream_of_states_has_no_outlook():
    async with running() as daemon:
        await daemon.send(wire(CHANNEL, 1000, "patch"))
        assert await daemon.metric("arrivals_total") == await daemon.metric("events_total") > 0
        lines = (await daemon.get("/metrics"))[1].splitlines()
    assert not [line for line in lines if line.startswith(("streamfit_forecast", "streamfit_incident"))]
