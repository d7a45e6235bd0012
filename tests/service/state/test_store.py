import asyncio
import resource
import signal
import sqlite3
import subprocess
import sys

import pytest
from daemons import running, serving, tracked, wire
from examples import BURSTY

from streamfit import InputError
from streamfit.service.state.store import FILE_NAME, Store

NAME = 'a"b/../température'


def halves(events=5001):
    lines = wire(BURSTY, events, NAME).splitlines(keepends=True)
    return b"".join(lines[:2345]), b"".join(lines[2345:])


async def test_a_stream_stopped_and_restarted_equals_the_unbroken_run(tmp_path):
    first, second = halves()
    async with running(state_dir=tmp_path) as daemon:
        await daemon.send(first)
        before = await daemon.latest(NAME)
    async with running(state_dir=tmp_path) as daemon:
        assert await daemon.latest(NAME) == before
        await daemon.send(second)
        assert await daemon.latest(NAME) == tracked(first + second)[-1].to_document()


async def test_a_kill_is_a_break(tmp_path):
    first, second = halves()
    (tmp_path / "fast.toml").write_text("checkpoint_interval = 0.05")
    with serving(tmp_path, "--state-dir", tmp_path, "--config", tmp_path / "fast.toml") as daemon:
        await daemon.send(first)
        while (tmp_path / FILE_NAME).stat().st_size < 25_000:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.5)
    async with running(state_dir=tmp_path) as daemon:
        await daemon.send(second)
        row = (await daemon.streams())[NAME]
        assert (row["received"], row["interventions"]) == (5001, {"break": 1})


async def test_new_model_settings_bootstrap_from_the_saved_window(tmp_path):
    first, second = halves(2600)
    for phases, data in ((2, first), (3, second)):
        async with running(state_dir=tmp_path, phases=phases) as daemon:
            await daemon.send(data)
            latest = await daemon.latest(NAME)
    assert (len(latest["model"]["D0"]), latest["fit"]["memory_events"] > 400) == (3, True)


async def test_an_expired_stream_is_deleted(tmp_path):
    async with running(state_dir=tmp_path, idle_timeout=0.3, checkpoint_interval=0.02) as daemon:
        await daemon.send(halves()[0])
        await daemon.until("expired_streams_total", 1)
    assert list(Store(tmp_path).snapshots()) == []


async def test_estimating_goes_on_when_the_disk_is_full(tmp_path):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    with serving(tmp_path, "--state-dir", tmp_path, preexec_fn=small_files) as daemon:
        await daemon.send(wire(BURSTY, 20_001))
        await daemon.until("retries_total", 1, part="store")
        assert (await daemon.latest("lan"))["events"] == 20_000
        assert any("cannot be saved" in entry["message"] for entry in daemon.logs())
        daemon.process.terminate()
        assert await asyncio.to_thread(daemon.process.wait) == 1
    assert "since its last checkpoint is lost" in (tmp_path / "daemon.log").read_text()


def test_a_store_killed_during_a_checkpoint_opens_whole(tmp_path):
    program = f"""
import os, pathlib
from streamfit.service.state.store import Store
store = Store(pathlib.Path({str(tmp_path)!r}))
store.write({{str(k): b"old" * 100_000 for k in range(40)}})
class Dying(dict):
    def items(self):
        yield from ((str(k), b"new" * 100_000) for k in range(39))
        os.kill(os.getpid(), 9)
store.write(Dying())
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    store = Store(tmp_path)
    assert [data for _, data in store.snapshots()] == [b"old" * 100_000] * 40
    assert not store.stopped_cleanly


def test_a_second_daemon_is_refused(tmp_path):
    first = Store(tmp_path)
    with pytest.raises(InputError, match="another daemon"):
        Store(tmp_path)
    first.close()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("junk", "not a database"),
        ("newer", "newer"),
        (50_000, "left as"),
        (0, "cut short"),
        (1, "cut short"),
        (-1, "cut short"),
    ],
)
def test_a_corrupt_or_newer_store_is_refused_and_left_alone(tmp_path, damage, message):
    store, path = Store(tmp_path), tmp_path / FILE_NAME
    store.write({"a": bytes(100_000)})
    store.close()
    if damage == "newer":
        sqlite3.connect(path).execute("PRAGMA user_version = 3").connection.close()
    else:
        path.write_bytes(b"junk" * 1000 if damage == "junk" else path.read_bytes()[:damage])
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Store(tmp_path)
    assert path.read_bytes() == before
