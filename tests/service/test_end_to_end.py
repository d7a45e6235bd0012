"""The commands, as a user runs them."""

import asyncio
import json
import re
import signal
import socket
from contextlib import aclosing
from pathlib import Path

import numpy as np
import pytest
from daemons import FREE, TIMEOUT, command, running, serving, tracked, wire
from examples import BURSTY, CHANNEL

from streamfit import subscribe
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions
from streamfit.formats.wire.writer import encode

CONFIG = Path(__file__).resolve().parents[2] / "config"


async def output_of(*arguments):
    result = await command(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


async def test_bellcore_gives_replays_model_on_every_route(data_dir, tmp_path):
    trace = data_dir / "traffic" / "bellcore-gaps.txt"
    options = [trace, "--values", "gaps", "--stream", "lan"]
    with serving(tmp_path) as daemon:
        [sent] = await output_of("send", *options, "--to", daemon.to)
        update = await daemon.latest("lan")
        assert await output_of("watch", daemon.url, "--stream", "lan", "--count", 1) == [update]
        assert await daemon.metric("events_total", stream="lan") == sent["events"] == 300_001
        entry = {"stream": "lan", "matrix": "generator", "from": "0", "to": "1"}
        assert (
            await daemon.metric("transition_rate_per_second", **entry) == update["model"]["generator"][0][1]
        )
        assert await daemon.metric("log_likelihood_per_event") == update["fit"]["loglik_per_event"]

    poisson = -np.log(np.loadtxt(trace).mean()) - 1
    assert update["fit"]["scored_events"] > 295_000
    assert update["fit"]["loglik"] / update["fit"]["scored_events"] > poisson + 0.08
    assert (await output_of("replay", *options, "--every", update["events"]))[0] == update

    data = b"".join(encode("lan", stamps) for _, stamps in read_stamps(trace, ReadOptions(values="gaps")))
    cuts = [*range(300), *sorted(np.random.default_rng(0).integers(300, len(data), 1000))]
    async with running() as daemon:
        await daemon.send(*(data[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)))
        assert await daemon.latest("lan") == update


async def test_an_ion_channel_gives_replays_model(tmp_path):
    record = tmp_path / "record.txt"
    record.write_bytes(wire(CHANNEL, 30_000, "default"))
    async with running(CONFIG / "ion-channel.toml") as daemon:
        await output_of("send", record, "--to", daemon.to, "--speed", 100, "--stream", "patch")
        update = await daemon.latest("patch")
    options = ["--phases", "1=1,0=2", "--max-gap", "off", "--every", update["events"]]
    assert (await output_of("replay", record, *options))[0] == {**update, "stream": "default"}
    assert update["summary"]["mean_dwell"]["1"] == pytest.approx(1e-3, rel=0.05)
    assert update["fit"]["loglik_per_event"] > update["fit"]["baseline_loglik_per_event"] + 0.3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_drains_what_was_read_and_publishes_the_last_update(tmp_path, number):
    data = wire(BURSTY, 50_000)
    config = tmp_path / "settings.toml"
    config.write_text('publish_interval = "1h"')
    with serving(tmp_path, "--config", config) as daemon:

        async def follow():
            async with aclosing(subscribe(daemon.url, reconnect=False)) as updates:
                return [update async for update in updates]

        following = asyncio.create_task(follow())
        await daemon.until("subscribers", 1)
        _, writer = await daemon.connect()
        writer.write(data + b"99")
        await daemon.until("received_bytes_total", len(data) + 2)
        daemon.process.send_signal(number)
        assert (await following)[-1].to_document() == tracked(data)[-1].to_document()
        assert daemon.process.wait(TIMEOUT) == 0
        writer.close()
    logs = {entry["message"]: entry for entry in daemon.logs()}
    assert logs["listening"]["tcp"] == str(daemon.addresses["tcp"])
    assert logs["input rejected"]["reason"] == "truncated_line"
    assert logs["stopped"]["received"] == 50_000


async def test_a_port_in_use_is_one_clear_message():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = await command("serve", "--tcp", FREE, "--udp", "off", "--http", address)
    assert result.returncode == 2
    [message] = result.stderr.splitlines()
    assert f"HTTP on {address}: the port is already in use" in message


async def test_the_demo_follows_the_change_without_a_terminal():
    [result] = await output_of("demo", "--seconds", 1)
    assert [list(regime) for regime in result["regimes"]] == [["events", "truth", "estimate", "update"]] * 2
    assert result["regimes"][-1]["truth"]["busy_rate"] == 300
    assert result["regimes"][-1]["estimate"] == pytest.approx(result["regimes"][-1]["truth"], rel=0.2)


async def test_the_demo_shows_a_forecast_and_an_incident():
    before, after = (await command("demo", "--seconds", 2)).stdout.split("mean 121")
    assert "INCIDENT" not in before
    assert "INCIDENT  surge" in after
    # Which updates are printed depends on timing, and any one band may miss.
    assert any(float(low) < 121 < float(high) for low, high in re.findall(r"([\d.]+) to ([\d.]+)", after))
