"""The recipes of docs/how-to.md, taken from the page and run with its default ports replaced by free ones."""

import asyncio
import json
import re
import shlex
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaProducer
from daemons import PROGRAM, TIMEOUT, serving, wire
from examples import BURSTY
from streams import times_of

PAGE = (Path(__file__).parents[2] / "docs/how-to.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.S)[1]


def arguments(start):
    return shlex.split(re.search(rf"streamfit ({start}[^>\n]*)", PAGE)[1])


def run(*words, **options):
    return subprocess.run(
        [*PROGRAM, *words], capture_output=True, check=True, timeout=TIMEOUT, **options
    ).stdout


def test_from_a_capture_on_a_pipe(data_dir, tmp_path):
    with serving(tmp_path) as daemon:
        run(*arguments("send - "), "--to", daemon.to, input=(data_dir / "pcap/lan.pcap").read_bytes())
        (tmp_path / "model.json").write_bytes(run(*arguments("watch --stream eth0"), daemon.url))
    assert json.loads(run(*arguments("describe"), "--json", cwd=tmp_path))["capacity"]["service_rate"] > 0


async def test_an_existing_topic(broker, tmp_path):
    own = uuid.uuid4().hex
    (tmp_path / "access.toml").write_text(
        f'{block("toml")}group = "{own}"\nstate_topic = "s{own}"\nmodels_topic = "m{own}"'
    )
    async with AIOKafkaProducer(bootstrap_servers=broker.bootstrap) as producer:
        for time in (times_of(BURSTY, 501, start=1.7e9) * 1e6).astype(np.int64).astype("M8[us]"):
            record = {"host": "web-1", "request": {"at": f"{time}Z"}}
            await producer.send("access", json.dumps(record).encode(), key=b"any")
    words = [word.replace("127.0.0.1:9092", broker.bootstrap) for word in arguments("serve --kafka")[1:]]
    with serving(tmp_path, *words, cwd=tmp_path) as daemon:
        await daemon.until("absorbed_events_total", 500, stream="web-1")
        assert 10 < (await daemon.latest("web-1"))["summary"]["rate"] < 30


async def test_the_script_that_resizes(tmp_path):
    with serving(tmp_path, *arguments("serve --wait")[1:]) as daemon:
        await daemon.send(wire(BURSTY, 5001, "api"))
        needed = (await daemon.streams())["api"]["servers"]
        program = block("python").replace("http://127.0.0.1:7071", daemon.url)
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", program, stdout=subprocess.PIPE)
        try:
            assert await asyncio.wait_for(process.stdout.readline(), 60) == b"scale to %d\n" % needed
        finally:
            process.kill()
            await process.wait()
