"""`send --follow` as a process, with a real daemon and a real nginx."""

import asyncio
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import aiohttp
import numpy as np
import pytest
import trustme
from daemons import PROGRAM, TIMEOUT, command, running

from streamfit.formats.files import read_stamps
from streamfit.service.clients.following import Follower
from streamfit.service.clients.sender import Sender

HOW_TO = (Path(__file__).parents[3] / "docs/how-to.md").read_text()
NGINX = """daemon off; pid nginx.pid; {user}
events {{}}
http {{
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    access_log access.log;
    {timed}
    server {{ listen 127.0.0.1:{port}; return 204; }}
}}"""


@contextmanager
def following(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*PROGRAM, "send", "--follow", *map(str, arguments)], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


async def note(process, words):
    while words not in (line := await asyncio.to_thread(process.stderr.readline)):
        assert line, f"it ended with no note of {words!r}"


async def stopped(process, number=signal.SIGTERM):
    process.send_signal(number)
    output, errors = await asyncio.to_thread(process.communicate, timeout=TIMEOUT)
    assert process.returncode == 0, errors
    return output


def append(path, times):
    with path.open("a") as file:
        file.writelines(f"{1_700_000_000 + time},/\n" for time in times)


async def test_through_a_restart_of_the_daemon_and_a_truncation(tmp_path):
    log, state = tmp_path / "requests.csv", tmp_path / "state"
    times = np.random.default_rng(0).exponential(0.05, 3000).cumsum()
    async with running(state_dir=state) as first:
        with following(log, "--to", first.to) as process:
            await note(process, "once it exists")
            log.write_text("time,path\n")
            append(log, times[:500])
            await first.until("events_total", 500)
            await first.daemon.stop()
            await note(process, "trying again")
            append(log, times[500:1000])
            async with running(state_dir=state, tcp=str(first.addresses["tcp"])) as daemon:
                await daemon.until("events_total", 1000)
                log.write_text("")
                append(log, times[1100:])
                output = await stopped(process, signal.SIGINT)
                assert re.match(r"Reading events.*\nRead 2,900 events.*\nsent 2,900 events", output)
                assert (await daemon.streams())["default"]["received"] == 2900
                assert (await daemon.streams())["default"]["interventions"]["break"] == 2
                assert (await daemon.latest("default"))["summary"]["rate"] == pytest.approx(20, rel=0.1)


async def test_existing_lines_can_be_skipped(tmp_path):
    log = tmp_path / "requests.csv"
    log.write_text("time,path\n")
    append(log, range(100))
    async with running() as daemon:
        with following(log, "--skip-existing", "--to", daemon.to) as process:
            await daemon.until("connections", 1)
            append(log, range(100, 105))
            assert "sent 5 events" in await stopped(process)


async def test_a_stop_far_behind_is_counted_and_a_restart_goes_on_across_a_rotation(tmp_path):
    log = tmp_path / "requests.csv"
    log.write_text("time,path\n")
    append(log, range(100))
    async with running() as first:
        with following(log, "--to", first.to, "--json") as process:
            await first.until("events_total", 100)
            await first.daemon.stop()
            await note(process, "trying again")
            append(log, range(100, 30_000))
            left = json.loads(await stopped(process))
    assert (left["events"], left["unsent"]) == (100, 29_900)
    position = shutil.move(left["position"], tmp_path)
    Path(left["position"]).parent.rmdir()
    log.rename(f"{log}.1")
    log.write_text("time,path\n")
    async with running() as daemon:
        for start, expected in ((30_000, 29_910), (30_010, 29_920)):
            append(log, range(start, start + 10))
            with following(log, "--to", daemon.to, "--position", position, "--skip-existing") as process:
                await daemon.until("events_total", expected)
                assert "rejected none" in await stopped(process)
            assert (await daemon.streams())["default"]["received"] == expected


@pytest.mark.parametrize("sends", [0, 1, 2, 3])
async def test_each_event_is_sent_once_wherever_the_stop_comes(tmp_path, monkeypatch, sends):
    monkeypatch.setattr("streamfit.service.clients.following._STOPPING_SECONDS", -1)
    monkeypatch.setattr("streamfit.service.clients.growing_file._CHUNK_BYTES", 1000)
    log, position = tmp_path / "log", tmp_path / "position"
    log.write_text("".join(f"{1000 + time} {'ab'[time % 2]}\n" for time in range(600)))

    def follow(to, sends):
        follower = Follower(log, partial(Sender, to), lambda note: None, False, position)

        def read(chunks):
            for index, batch in enumerate(read_stamps(chunks)):
                if index == sends:
                    follower.stop()
                yield batch
                if follower.sent.total() + sent_before == 600:
                    follower.stop()

        follower.run(read)
        return follower

    async with running() as daemon:
        sent_before = 0
        first = await asyncio.to_thread(follow, daemon.to, sends)
        sent_before = first.sent.total()
        assert first.unsent == 600 - sent_before > 0
        second = await asyncio.to_thread(follow, daemon.to, None)
        assert (second.sent.total(), second.unsent) == (first.unsent, 0)
        assert [(await daemon.streams())[name]["received"] for name in "ab"] == [300, 300]


async def test_a_position_of_version_1_opens(tmp_path):
    log = tmp_path / "log"
    log.write_text("1\n2\n3\n4\n5\n")
    position = shutil.copy(Path(__file__).parents[2] / "samples/position-1.json", tmp_path)
    async with running() as daemon:
        with following(log, "--to", daemon.to, "--position", position) as process:
            await note(process, "from where it stopped")
            assert "sent 2 events" in await stopped(process)


async def test_over_tls(tmp_path):
    authority, log = trustme.CA(), tmp_path / "times"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    log.write_text("1\n2\n3\n")
    async with running(tls_cert=tmp_path / "cert.pem") as daemon:
        to = daemon.to.replace("tcp", "tls")
        assert "TLS with" in (await command("send", "--follow", log, "--to", to)).stderr
        with following(log, "--to", to, "--ca-file", tmp_path / "ca.pem") as process:
            await note(process, "from its first line")
            assert "sent 3 events" in await stopped(process)
        assert daemon.daemon.engine.streams.statuses["default"].received == 3


async def test_several_files_are_sent_as_one(tmp_path):
    for name, times in (("a.csv", range(10)), ("b.csv", range(10, 15))):
        (tmp_path / name).write_text("time,path\n")
        append(tmp_path / name, times)
    async with running() as daemon:
        result = await command("send", tmp_path / "a.csv", tmp_path / "b.csv", "--to", daemon.to)
        assert result.stdout.startswith("Read 15 events from 2023-11-14 22:13:20")
        assert (await daemon.streams())["default"]["received"] == 15


async def test_a_wrong_token_is_not_tried_again(tmp_path):
    (tmp_path / "token").write_text("not-the-right-token")
    async with running(token="the-right-token-here") as daemon:
        result = await command(
            "send", "--follow", tmp_path / "log", "--to", daemon.to, "--token-file", tmp_path / "token"
        )
    assert result.returncode == 1
    assert "needs the right token" in result.stderr


@pytest.fixture
def nginx(require, tmp_path):
    program = require(shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin"), "no nginx; see .ci/run")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    timed = re.search(r"```nginx\n(.*?)```", HOW_TO, re.S)[1].replace("/var/log/nginx/", "")
    # The workers reopen the logs, in a folder that only its owner can enter.
    user = "user root;" if os.geteuid() == 0 else ""
    (tmp_path / "nginx.conf").write_text(NGINX.format(port=port, timed=timed, user=user))
    with subprocess.Popen([program, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            while not (tmp_path / "nginx.pid").exists():
                assert process.poll() is None
                time.sleep(0.01)
            yield process, f"http://127.0.0.1:{port}/"
        finally:
            process.terminate()


async def test_an_nginx_access_log_through_a_rotation(nginx, tmp_path):
    server, url = nginx
    log, timed = tmp_path / "access.log", tmp_path / "timed.log"
    recipe = shlex.split(re.search(r"streamfit send --follow \S+ (.*)", HOW_TO)[1])
    due = np.random.default_rng(0).exponential(1 / 200, 1600).cumsum()
    async with running() as daemon, aiohttp.ClientSession() as client:
        with (
            following(log, *recipe, "--to", daemon.to) as coarse,
            following(timed, "--stream", "timed", "--to", daemon.to) as fine,
        ):
            await daemon.until("connections", 2)
            began = time.monotonic()
            for index, moment in enumerate(due):
                await asyncio.sleep(began + moment - time.monotonic())
                async with client.get(url) as answer:
                    assert answer.status == 204
                if index == 700:
                    for path in (log, timed):
                        path.rename(f"{path}.1")
                        path.touch()
                elif index == 800:
                    server.send_signal(signal.SIGUSR1)
            rate = len(due) / (time.monotonic() - began)
            assert (coarse.poll(), fine.poll()) == (None, None)
            await daemon.until("events_total", 2 * len(due))
            for name in ("web", "timed"):
                assert (await daemon.latest(name))["summary"]["rate"] == pytest.approx(rate, rel=0.15)
            for process in (coarse, fine):
                assert "sent 1,600 events" in await stopped(process)
            assert await daemon.metric("interventions_total", kind="break") == 0
    assert 0 < len(log.read_text().splitlines()) < 800
