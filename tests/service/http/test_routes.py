import asyncio
import json
import socket
from contextlib import aclosing

import aiohttp
import numpy as np
from daemons import running, tracked, wire
from examples import BURSTY

from streamfit import simulate, subscribe

NAMES = ['a"b\\c', "<script>", "../x", "a/b", "température", "50%25", "{x}", "a b+c?d#e", ".."]


async def test_any_name_is_text_on_every_route():
    times = np.cumsum(simulate(BURSTY, 2000).gaps).tolist()
    async with running() as daemon:
        await daemon.send(*(json.dumps({"stream": name, "time": times}).encode() + b"\n" for name in NAMES))
        assert set(await daemon.streams()) == set(NAMES)
        for name in NAMES:
            assert (await daemon.latest(name))["stream"] == name
            assert await daemon.metric("events_total", stream=name) == len(times)
            async with aclosing(subscribe(daemon.url, name)) as updates:
                assert (await anext(updates)).stream == name


async def test_a_missing_model_comes_with_its_reason():
    async with running() as daemon:
        await daemon.send(b"1 young\n")
        for name, reason in [("young", "no_model_yet"), ("absent", "unknown_stream")]:
            status, body = await daemon.get(f"/v1/streams/{name}")
            assert (status, body["reason"]) == (404, reason)
        assert await daemon.get("/readyz") == (200, {"status": "ready"})


async def test_pages_cover_every_stream_once():
    names = [f"s{number}" for number in range(7)]
    async with running() as daemon:
        await daemon.send("".join(f"1 {name}\n" for name in reversed(names)).encode())
        listed, after = [], ""
        while after is not None:
            _, page = await daemon.get(f"/v1/streams?limit=3&after={after}")
            listed, after = listed + [row["stream"] for row in page["streams"]], page["next"]
        assert (listed, page["total"]) == (names, 7)
        assert (await daemon.get("/v1/streams?limit=none"))[0] == 400


async def test_a_subscriber_gets_the_current_model_and_then_the_final_one():
    data = wire(BURSTY, 8000)
    half = data.index(b"\n", len(data) // 2) + 1
    async with running(publish_interval="50ms") as daemon:
        await daemon.send(data[:half])
        async with aclosing(subscribe(daemon.url)) as updates:
            seen = [(await anext(updates)).events]
            assert seen == [tracked(data[:half])[-1].events]
            await daemon.send(data[half:])
            while seen[-1] < tracked(data)[-1].events:
                seen.append((await anext(updates)).events)
    assert seen == sorted(set(seen))


async def test_an_idle_subscription_has_heartbeats():
    async with (
        running(heartbeat="10ms") as daemon,
        aiohttp.ClientSession() as session,
        session.get(f"{daemon.url}/v1/updates") as response,
    ):
        assert [await response.content.readline() for _ in range(3)][-1] == b": heartbeat\n"


async def test_a_subscriber_that_never_reads_is_dropped():
    name = "x" * 200
    lines = wire(BURSTY, 200_000, name).splitlines(keepends=True)
    async with running(publish_interval=0, subscriber_timeout="50ms") as daemon:
        with socket.socket() as non_reader:
            non_reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            non_reader.connect(daemon.addresses["http"])
            non_reader.sendall(b"GET /v1/updates HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await daemon.until("subscribers", 1)
            while not await daemon.metric("dropped_subscribers_total"):
                for _ in range(20):
                    await daemon.send(b"".join(lines[:250]))
                    del lines[:250]
                assert lines
        assert await daemon.metric("subscribers") == 0


async def test_a_subscriber_that_never_reads_does_not_hold_up_a_stop(monkeypatch):
    monkeypatch.setattr("streamfit.service.daemon._SUBSCRIBER_GRACE_SECONDS", 0.2)
    with socket.socket() as non_reader:
        non_reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        async with asyncio.timeout(300), running(subscriber_timeout="1h") as daemon:
            await daemon.send(*(wire(BURSTY, 200, f"{number:x>200}") for number in range(400)))
            non_reader.connect(daemon.addresses["http"])
            non_reader.sendall(b"GET /v1/updates HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await daemon.until("subscribers", 1)
        received = await asyncio.to_thread(non_reader.recv, 4096)
    assert received.startswith(b"HTTP/1.1 200")
