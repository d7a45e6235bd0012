"""The daemon with default settings: line rate, latency and memory. Name parts to run only those.

All run by default but `full_windows`, which sends 200 million events, for minutes.
"""

import asyncio
import sys
import tempfile
import time
from contextlib import aclosing, contextmanager
from pathlib import Path

import aiohttp
import numpy as np
from accuracy import row, table
from aiokafka import AIOKafkaProducer
from brokers import Broker, launcher
from daemons import serving
from inputs import DATA, FORMS, TRACES, interleaved, numbers, repeated, times_of
from kernel import baseline_rate

from streamfit import subscribe
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode

EVENTS = 6_000_000
WAIT_TARGET = ("--wait-target", "50ms")
POOL = (*WAIT_TARGET, "--service-time", "500ms", "--startup-time", "1min")


@contextmanager
def daemon(*arguments):
    with tempfile.TemporaryDirectory() as folder, serving(Path(folder), *arguments) as client:
        yield client


def resident_megabytes(client):
    return int(Path(f"/proc/{client.process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


async def send(client, data):
    await client.send(
        *(memoryview(data)[start : start + (1 << 20)] for start in range(0, len(data), 1 << 20))
    )


async def warm(client, like=None):
    """Load the kernels, with the first lines of `like` under another name if it is one stream's."""
    data = encode("warm", Stamps(times_of(30_000)))
    if like and b"s00000" not in like[:100]:
        data = like[: like.index(b"\n", 2_000_000) + 1].replace(b" s", b" warm").replace(b'"s"', b'"warm"')
    await send(client, data)
    await client.latest("warm")


async def healthz_delay_during(client, work):
    """Do the work, and give the 99th percentile of `/healthz` meanwhile."""
    waits, working = [], asyncio.create_task(work)
    async with aiohttp.ClientSession() as session:
        while not working.done():
            asked = time.perf_counter()
            async with session.get(client.url + "/healthz"):
                waits.append(time.perf_counter() - asked)
            await asyncio.sleep(0.02)
    await working
    return f"{np.quantile(waits, 0.99) * 1e3:.0f} ms"


async def note_progress(client, events, seen):
    while not seen or seen[-1][1] < events:
        if status := (await client.streams()).get("s"):
            seen.append((time.perf_counter(), status["received"]))
        await asyncio.sleep(0.05)


async def tcp_row(name, data, baseline, *arguments, beside=None):
    """The best of three runs, each on a new daemon. Returns its events a second."""
    runs = []
    for _ in range(1 if b"s00000" in data[:100] else 3):
        with daemon(*arguments) as client:
            await warm(client, data)
            began = time.perf_counter()
            delay = await healthz_delay_during(client, send(client, data))
            runs.append((data.count(b"\n") / (time.perf_counter() - began), delay))
    rate, delay = max(runs)
    row(name, f"{rate / 1e6:.2f} M", f"{rate / baseline:.0f}", f"{rate / (beside or rate):.2f}", delay)
    return rate


def tcp_table(title):
    table(title, "events a second", "x baseline", "of numbers", "/healthz, 99th percentile")


async def forms(baseline):
    tcp_table("one stream over TCP")
    first = None
    for name, make in FORMS.items():
        rate = await tcp_row(name, make(EVENTS), baseline, beside=first)
        first = first or rate
    await tcp_row("numbers, with a wait target", numbers(EVENTS), baseline, *WAIT_TARGET, beside=first)
    await tcp_row("numbers, with a pool to plan", numbers(EVENTS), baseline, *POOL, beside=first)
    for name, (file, options) in TRACES.items() if DATA.exists() else ():
        data = repeated(file, EVENTS // 4, **options)
        await tcp_row(f"{name}, with a wait target", data, baseline, *WAIT_TARGET, beside=first)


async def streams(baseline):
    tcp_table("1,000 interleaved streams")
    first = None
    for events in (20_000, 2000):
        rate = await tcp_row(f"{events:,} events each", interleaved(1000, events), baseline, beside=first)
        first = first or rate


async def kafka(baseline):
    if reason := launcher.lacking():
        print(f"\nKafka skipped: {reason}")
        return
    table("from Kafka", "events a second", "x baseline", "/healthz, 99th percentile")
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        for each, events in ((100, 4_000_000), (1, 400_000)):
            lines, topic = encode("s", Stamps(times_of(events))).splitlines(keepends=True), f"events{each}"
            config = Path(folder) / "settings.toml"
            config.write_text(
                f'[kafka]\ntopic = "{topic}"\ngroup = "{topic}"\npartitions = 1\nstate_topic = "s{topic}"'
            )
            async with AIOKafkaProducer(
                bootstrap_servers=broker.bootstrap, linger_ms=50, max_batch_size=1 << 19
            ) as producer:
                for first in range(0, events, each):
                    await producer.send(topic, b"".join(lines[first : first + each]), b"s")
            with daemon("--kafka", broker.bootstrap, "--config", config) as client:
                seen = []
                delay = await healthz_delay_during(client, note_progress(client, events, seen))
            rate = (events - seen[0][1]) / (seen[-1][0] - seen[0][0])
            row(f"{each} a record", f"{rate / 1e6:.2f} M", f"{rate / baseline:.0f}", delay)


async def latency(_):
    times, delays = times_of(40_001) // 1000, []
    with daemon() as client:
        _, writer = await client.connect()
        writer.write(encode("s", Stamps(times[:25_001])))
        async with aclosing(subscribe(client.url)) as updates:
            for last in range(25_000, 32_500, 250):
                while (await anext(updates)).events < last:
                    pass
                delays.append(time.perf_counter())
                await asyncio.sleep(0.3)  # longer than the publishing interval
                delays.append(-time.perf_counter())
                writer.write(encode("s", Stamps(times[last + 1 : last + 251])))
        writer.close()
    waits = np.array(delays[1:-1]).reshape(-1, 2).sum(axis=1) * 1e3
    print(f"\nlast event to subscriber: median {np.median(waits):.0f} ms, worst {waits.max():.0f} ms")


async def memory(_, streams=10_000, full=1000):
    """Many young streams, and fewer with full windows, since filling 10,000 takes 200 million events."""
    table("streams", "events each", "MB a stream")
    for count, events in ((streams, 300), (full, 25_000)):
        with daemon() as client:
            await warm(client)
            before = resident_megabytes(client)
            await send(client, interleaved(count - 1, events))
            row(f"{count:,}", f"{events:,}", f"{(resident_megabytes(client) - before) / count:.3f}")


async def full_windows(_):
    stamps = Stamps(times_of(20_500))
    with daemon() as client:
        await warm(client)
        before = resident_megabytes(client)
        for names in np.array_split(np.arange(9999), 100):
            await send(client, b"".join(encode(f"s{name}", stamps) for name in names))
        print(
            f"\n10,000 streams with full windows: {(resident_megabytes(client) - before) / 9999:.3f} MB each"
        )


async def pools(_, streams=10_000, events=300):
    with daemon(*POOL) as client:
        await warm(client)
        await send(client, interleaved(streams - 1, events))
        print(f"\n{streams:,} pools, {events:,} events each: {resident_megabytes(client):,.0f} MB in all")


async def soak(_):
    table("events", "resident MB")
    times = times_of(2_000_000) - 1_700_000_000 * 10**9
    with daemon() as client:
        for repeat in range(50):
            await send(client, encode("s", Stamps(times + repeat * (times[-1] + 10**7))))
            if repeat % 10 == 9 or repeat == 1:
                row(f"{2 * repeat + 2} M", f"{resident_megabytes(client):.0f}")


if __name__ == "__main__":
    measured = baseline_rate()
    print(f"baseline: {measured:,.0f} events a second")
    parts = {
        each.__name__: each for each in (forms, streams, kafka, latency, memory, pools, soak, full_windows)
    }
    for part in sys.argv[1:] or list(parts)[:-1]:
        asyncio.run(parts[part](measured))
