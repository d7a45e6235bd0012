"""Real daemons on free loopback ports: in this process, or as `streamfit serve`."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from urllib.parse import quote

import aiohttp
import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from streams import core
from yarl import URL

from streamfit.analysis.simulation import simulate_stamps
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import encode
from streamfit.service.addresses import Address
from streamfit.service.configuration import load_settings
from streamfit.service.daemon import Daemon

FREE = "127.0.0.1:0"
PROGRAM = [sys.executable, "-c", "from streamfit.cli.app import main; main()"]
# Only a hang reaches this. It allows for compiling the kernels on a busy machine.
TIMEOUT = 300


class Client:
    """What a user can do with a running daemon."""

    def __init__(self, addresses):
        self.addresses = addresses
        self.url = f"http://{addresses['http']}"
        self.to = f"tcp://{addresses['tcp']}"

    async def connect(self):
        return await asyncio.open_connection(*self.addresses["tcp"])

    async def send(self, *chunks):
        """Write each chunk apart, and return once the daemon has tracked them all."""
        reader, writer = await self.connect()
        for chunk in chunks:
            writer.write(chunk)
            await writer.drain()
            await asyncio.sleep(0)
        writer.write_eof()
        assert await asyncio.wait_for(reader.read(), TIMEOUT) == b""
        writer.close()

    async def get(self, path):
        async with (
            aiohttp.ClientSession() as session,
            session.get(URL(self.url + path, encoded=True)) as answer,
        ):
            is_json = answer.content_type == "application/json"
            return answer.status, await (answer.json() if is_json else answer.text())

    async def latest(self, stream):
        status, body = await self.get(f"/v1/streams/{quote(stream, safe='')}")
        assert status == 200, body
        return body

    async def streams(self):
        return {row["stream"]: row for row in (await self.get("/v1/streams"))[1]["streams"]}

    async def pass_time(self, seconds):
        """Make every stream's last delivery this much older."""
        streams = self.daemon.engine.streams

        def age():
            streams.monitor.measure_gaps(time.monotonic() + seconds)
            for name, status in streams.statuses.items():
                cadence = status.cadence._replace(delivered_at=status.cadence.delivered_at - seconds)
                streams.statuses[name] = replace(status, cadence=cadence)

        await self.daemon.engine.run_on_worker(age)

    async def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        families = text_string_to_metric_families((await self.get("/metrics"))[1])
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"streamfit_{name}" and labels.items() <= sample.labels.items()
        )

    async def until(self, name, least, **labels):
        async with asyncio.timeout(TIMEOUT):
            while await self.metric(name, **labels) < least:  # noqa: ASYNC110
                await asyncio.sleep(0.01)


@asynccontextmanager
async def running(config=None, **flags):
    settings = load_settings(config, **{"tcp": FREE, "udp": FREE, "http": FREE, **flags})
    async with Daemon(settings) as daemon:
        await daemon.ready()
        client = Client(daemon.addresses)
        client.daemon = daemon
        yield client


@contextmanager
def serving(folder, *arguments, **process_options):
    """A daemon in its own process, with its JSON logs in `folder`."""
    command = [
        *PROGRAM,
        "serve",
        "--json",
        "--tcp",
        FREE,
        "--udp",
        FREE,
        "--http",
        FREE,
        *map(str, arguments),
    ]
    log = folder / "daemon.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, **process_options) as process,
    ):
        try:
            line = process.stdout.readline()
            assert line, log.read_text()
            client = Client(
                {name: Address.parse(url.split("//")[1]) for name, url in json.loads(line).items()}
            )
            client.process = process
            client.logs = lambda: [json.loads(line) for line in log.read_text().splitlines()]
            yield client
        finally:
            process.kill()


async def command(*arguments):
    return await asyncio.to_thread(
        subprocess.run, [*PROGRAM, *map(str, arguments)], capture_output=True, text=True, timeout=TIMEOUT
    )


def wire(model, events, stream="lan", seed=0):
    return b"".join(encode(stream, stamps) for stamps in simulate_stamps(model, events, seed))


def tracked(data, **settings):
    """The updates of one stream's bytes, with no daemon involved."""
    batches = WireParser().feed(data).batches
    tracker = core(stream=batches[0][0], **settings)
    return [update for _, stamps in batches for update in tracker.feed(stamps)]


def daily_counts(days, end, stream="shop"):
    """Wire lines of half-hourly counts up to this time, for a rate that peaks at 15 a second at noon UTC."""
    times = end - 1800 * np.arange(48 * days, -1, -1)
    counts = np.random.default_rng(0).poisson(1800 * (10 - 5 * np.cos((times - 900) * np.pi / 43200)))
    lines = (
        {"time": time, "stream": stream, "count": count} for time, count in np.c_[times, counts].tolist()
    )
    return "".join(f"{json.dumps(line)}\n" for line in lines).encode()
