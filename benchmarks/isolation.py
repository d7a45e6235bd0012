"""A light stream's longest pause beside heavy ones, and the work that two cores do against one.

Name parts to run only those: counts, phases, states, missed, cores. With `cold`, each starts without kernels.
"""

import asyncio
import json
import os
import sys
import tempfile
import time
from contextlib import aclosing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from daemons import serving, wire
from examples import BURSTY, CHANNEL

from streamfit import subscribe

# The light stream sends a block this often, and so should have an update as often.
PERIOD, BLOCK = 0.05, 256
# A heavy stream is watched until it is tracked, or for this long.
WATCHED_SECONDS = 90


def counts(stream, intervals=400, mean=1500):
    random = np.random.default_rng(0)
    values = random.poisson(mean * np.repeat(random.choice([0.6, 1.0], intervals // 10), 10))
    rows = ({"stream": stream, "time": second, "count": int(value)} for second, value in enumerate(values))
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def states(stream, events=5000, labels=7):
    random = np.random.default_rng(0)
    times, visited = random.exponential(0.01, events).cumsum(), random.integers(1, labels, events).cumsum()
    lines = (f"{at:.6f} {stream} s{state % labels}\n" for at, state in zip(times, visited, strict=True))
    return "".join(lines).encode()


# The heavy stream's own settings, and its lines.
HEAVY = {
    "counts": ("", counts),
    "phases": ("phases = 8", partial(wire, BURSTY, 60_000)),
    "states": ("", states),
    "missed": ("dead_time = 0.0002", partial(wire, CHANNEL, 30_000)),
}


@contextmanager
def daemon(settings="", cores=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (config := folder / "settings.toml").write_text(
            f'publish_interval = 0\n[[streams]]\nmatch = "heavy*"\n{settings}\n'
        )
        cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")} if "cold" in sys.argv else {}
        pin = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
        arguments = "--config", config
        with serving(folder, *arguments, env=os.environ | cache, preexec_fn=pin) as client:
            yield client


def cpu_seconds(client):
    fields = Path(f"/proc/{client.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def send_light(client):
    _, writer = await client.connect()
    lines = wire(BURSTY, 6000 * BLOCK, "light").splitlines(keepends=True)
    for start in range(0, len(lines), BLOCK):
        writer.write(b"".join(lines[start : start + BLOCK]))
        await asyncio.sleep(PERIOD)


async def longest_pause(name):
    settings, lines = HEAVY[name]
    data, seen = lines("heavy"), []
    with daemon(settings) as client:
        await client.send(b"\n")
        light = asyncio.create_task(send_light(client))
        async with aclosing(subscribe(client.url)) as updates:
            await anext(updates)
            heavy = asyncio.create_task(client.send(data))
            seen.append(time.monotonic())
            async for update in updates:
                if update.stream == "light":
                    seen.append(time.monotonic())
                if heavy.done() or time.monotonic() - seen[0] > WATCHED_SECONDS:
                    break
        light.cancel()
        heavy.cancel()
        compiled = sum("kernel compiled" in entry.values() for entry in client.logs())
    pause = np.diff([*seen, time.monotonic()]).max()
    print(
        f"{name}: heavy {seen[-1] - seen[0]:.1f} s, {compiled} compiled, longest pause {pause:.2f} s",
        flush=True,
    )


async def work_rate(cores, streams=4):
    with daemon(cores=cores) as client:
        await client.send(counts("warm", 200, 5))
        began, cpu_began = time.monotonic(), cpu_seconds(client)
        await asyncio.gather(*(client.send(counts(f"heavy{number}", 200, 200)) for number in range(streams)))
        wall, cpu = time.monotonic() - began, cpu_seconds(client) - cpu_began
    print(f"{cores} cores: {wall:.1f} s, {cpu:.1f} CPU s, {cpu / wall:.2f} CPU s a second", flush=True)
    return 1 / wall


async def main(parts):
    for part in parts:
        if part == "cores":
            print(f"two cores do {await work_rate(2) / await work_rate(1):.2f} times the work of one")
        else:
            await longest_pause(part)


if __name__ == "__main__":
    asyncio.run(main([part for part in sys.argv[1:] if part != "cold"] or [*HEAVY, "cores"]))
