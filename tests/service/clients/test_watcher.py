import asyncio
import signal
import socket
import subprocess
import sys
import threading

import pytest
from daemons import TIMEOUT, running, tracked, wire
from examples import BURSTY

from streamfit import InputError, watch

DATA = wire(BURSTY, 2001)


def is_watching():
    return any(thread.name == "streamfit-watch" for thread in threading.enumerate())


async def test_it_works_inside_a_running_loop_and_disconnects_on_break():
    async def notebook_cell(url):
        for update in watch(url, "lan", token="sesame"):  # noqa: B007
            assert is_watching()
            break
        assert not is_watching()
        return update

    async with running(token="sesame") as daemon:
        await daemon.send(b"AUTH sesame\n", wire(BURSTY, 1000, "other"), DATA)
        update = await asyncio.to_thread(asyncio.run, notebook_cell(daemon.url))
    assert update.to_document() == tracked(DATA)[-1].to_document()


async def test_it_gives_later_updates_and_ends_with_the_daemon():
    async with running() as daemon:
        watching = asyncio.create_task(asyncio.to_thread(list, watch(daemon.url, reconnect=False)))
        await daemon.until("subscribers", 1)
        await daemon.send(DATA)
    assert (await watching)[-1].to_document() == tracked(DATA)[-1].to_document()


def test_errors_reach_the_caller():
    with pytest.raises(InputError, match="not a daemon's HTTP address"):
        next(watch("ftp://127.0.0.1"))
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="no daemon answers"):
            next(watch(f"127.0.0.1:{not_listening.getsockname()[1]}"))
    assert not is_watching()


SCRIPT = """
import sys, threading, streamfit
try:
    for update in streamfit.watch(sys.argv[1]):
        print(update.events, flush=True)
except KeyboardInterrupt:
    print([thread.name for thread in threading.enumerate()])
left_open = streamfit.watch(sys.argv[1])
next(left_open)
"""


async def test_ctrl_c_closes_it_and_a_script_may_end_with_one_open():
    async with running() as daemon:
        await daemon.send(DATA)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", SCRIPT, daemon.url, **pipes)
        assert await process.stdout.readline() == b"2000\n"
        process.send_signal(signal.SIGINT)
        assert await asyncio.wait_for(process.communicate(), TIMEOUT) == (b"['MainThread']\n", b"")
        assert process.returncode == 0
