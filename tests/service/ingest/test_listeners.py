import asyncio
import socket
import struct
import threading
from contextlib import asynccontextmanager

import pytest
from daemons import FREE, TIMEOUT, running, tracked, wire
from examples import BURSTY, CHANNEL, MILD

from streamfit import InputError


@asynccontextmanager
async def busy_worker(daemon):
    release = threading.Event()
    job = asyncio.create_task(daemon.daemon.engine.run_on_worker(release.wait, TIMEOUT))
    await asyncio.sleep(0)
    try:
        yield
    finally:
        release.set()
        await job


async def test_interleaved_streams_are_each_tracked_as_if_alone():
    streams = {name: wire(model, 3000, name) for name, model in [("a", BURSTY), ("b", MILD), ("c", CHANNEL)]}
    rows = zip(*(data.splitlines(keepends=True) for data in streams.values()), strict=True)
    async with running() as daemon:
        await daemon.send(b"".join(line for row in rows for line in row))
        for name, data in streams.items():
            assert await daemon.latest(name) == tracked(data)[-1].to_document()


async def test_bad_lines_are_counted_and_later_ones_are_read():
    async with running() as daemon:
        await daemon.send(b"1\nnan\n\xff\xfe\n", b"9" * 200_000, b"\n2", b".5\n3")
        assert (await daemon.streams())["default"]["received"] == 3
        assert await daemon.metric("rejected_total") == 3
        assert await daemon.metric("rejected_total", reason="line_too_long") == 1


async def test_a_full_queue_slows_tcp_and_loses_nothing():
    data = wire(BURSTY, 100_000)
    async with running(queue_bytes=1024) as daemon:
        async with busy_worker(daemon):
            sending = asyncio.create_task(daemon.send(data))
            await daemon.until("queue_bytes", 1024)
            for _ in range(10):
                assert await daemon.get("/healthz") == (200, {"status": "alive"})
            assert await daemon.metric("received_bytes_total") < len(data) / 2
        await sending
        assert await daemon.latest("lan") == tracked(data)[-1].to_document()


async def test_datagrams_need_no_final_newline():
    data = wire(BURSTY, 3000)
    lines = data.splitlines()
    async with running() as daemon:
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            for start in range(0, len(lines), 100):
                udp.sendto(b"\n".join(lines[start : start + 100]), daemon.addresses["udp"])
                await asyncio.sleep(0)
        await daemon.until("events_total", 3000)
        assert await daemon.latest("lan") == tracked(data)[-1].to_document()


async def test_dropped_datagrams_are_counted_and_make_a_break():
    lines = wire(BURSTY, 4000).splitlines(keepends=True)
    datagrams = [b"".join(lines[start : start + 100]) for start in range(0, 4000, 100)]
    async with running(queue_bytes=1024, max_gap="off") as daemon:
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            async with busy_worker(daemon):
                for datagram in datagrams[:20]:
                    udp.sendto(datagram, daemon.addresses["udp"])
                await daemon.until("dropped_datagrams_total", 18)
            received = 2000 - 100 * await daemon.metric("dropped_datagrams_total")
            await daemon.until("events_total", received)
            await daemon.send(b"\n")  # returns once the loss has been dealt with too
            row = (await daemon.streams())["lan"]
            assert row["health"] == "lossy"
            assert row["lost_share"] == pytest.approx(1 - received / 2000, abs=0.05)
            udp.sendto(b"".join(datagrams[20:]), daemon.addresses["udp"])
        await daemon.until("events_total", received + 2000)
        assert (await daemon.streams())["lan"]["received"] == received + 2000
        assert await daemon.metric("health", health="lossy") == 1
        # As one long gap, the loss would halve the rate.
        assert (await daemon.latest("lan"))["summary"]["rate"] == pytest.approx(200 / 11, rel=0.2)


async def test_half_a_line_from_a_broken_connection_is_no_event():
    async with running() as daemon:
        with socket.create_connection(daemon.addresses["tcp"]) as connection:
            connection.sendall(b"100\n10")
            await daemon.until("events_total", 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        await daemon.until("rejected_total", 1, reason="truncated_line")
        assert await daemon.metric("events_total") == 1


async def test_two_daemons_cannot_share_a_udp_port():
    async with running() as first:
        with pytest.raises(InputError, match=r"UDP .* already in use"):
            async with running(tcp=FREE, udp=str(first.addresses["udp"])):
                pass
