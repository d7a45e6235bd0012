import asyncio
from contextlib import aclosing

import pytest
from daemons import running, tracked, wire
from examples import BURSTY

from streamfit import subscribe


async def test_junk_names_and_huge_lines_leave_an_old_stream_whole():
    data = wire(BURSTY, 3000)
    cut = data.index(b"\n", len(data) // 2) + 1
    junk = b"".join(b"1 junk%d\n" % number for number in range(5000))
    async with running(max_streams=50, max_series=60, max_line_bytes=1 << 18) as daemon:
        await daemon.send(
            data[:cut], junk, b"9" * (4 << 20), b'\n{"time":' + b"[" * 100_000, b"\ninf\n", data[cut:]
        )
        assert await daemon.latest("lan") == tracked(data)[-1].to_document()
        for reason, count in {"line_too_long": 1, "too_deep": 1}.items():
            assert await daemon.metric("rejected_total", reason=reason) == count
        streams = daemon.daemon.engine.streams
        assert streams.rejected["too_many_streams"] + streams.displaced == 4951
        assert (await daemon.get("/metrics"))[1].count('stream="') <= 60
        assert await daemon.metric("events_total", stream="lan") == 3000
        assert await daemon.metric("unexported_streams") > 40


async def test_senders_and_subscribers_past_their_limits_are_refused():
    async with running(max_connections=3, max_subscribers=1) as daemon:
        await daemon.send(wire(BURSTY, 1000))
        async with aclosing(subscribe(daemon.url)) as first:
            await anext(first)
            with pytest.raises(ConnectionError, match="too many subscribers"):
                await anext(subscribe(daemon.url))
        assert await daemon.metric("refused_total", reason="too_many_subscribers") == 1
        pairs = [await daemon.connect() for _ in range(4)]
        assert (await asyncio.wait_for(pairs[-1][0].read(), 30)).startswith(b"ERROR too_many_connections")
        for _, writer in pairs:
            writer.close()
        assert daemon.daemon.engine.refused["too_many_connections"] >= 1


async def test_idle_http_clients_are_dropped_so_that_probes_get_through():
    async with running(max_connections=2, subscriber_timeout="200ms") as daemon:
        pairs = [await asyncio.open_connection(*daemon.addresses["http"]) for _ in range(2)]
        pairs[1][1].write(b"GET /healthz HTTP/1.1\r\n")
        for reader, writer in pairs:
            assert await asyncio.wait_for(reader.read(), 30) == b""
            writer.close()
        assert (await daemon.get("/healthz"))[0] == 200
