import asyncio
from contextlib import aclosing

import pytest
from daemons import TIMEOUT, running, wire
from examples import BURSTY

from streamfit import subscribe


async def test_a_subscriber_outlives_a_restart_and_drops_the_repeat(tmp_path):
    lines = wire(BURSTY, 2001).splitlines(keepends=True)
    async with running(state_dir=tmp_path) as daemon:
        await daemon.send(b"".join(lines[:1001]))
        updates = subscribe(daemon.url)
        assert (await anext(updates)).events == 1000
    following = asyncio.ensure_future(anext(updates))
    async with running(state_dir=tmp_path, http=str(daemon.addresses["http"])) as daemon, aclosing(updates):
        await daemon.until("subscribers", 1)
        await daemon.send(b"".join(lines[1001:]))
        assert (await asyncio.wait_for(following, TIMEOUT)).events > 1000


async def test_subscribing_to_something_else_says_so():
    async with running() as daemon:
        with pytest.raises(ConnectionError, match="status 404"):
            await anext(subscribe(f"{daemon.url}/elsewhere"))
