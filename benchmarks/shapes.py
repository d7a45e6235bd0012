"""How well each kind of live model predicts real gaps, and what `--kind auto` costs the daemon."""

import asyncio
import time

import numpy as np
from accuracy import row, table
from daemon import daemon, send, warm
from inputs import DATA, repeated
from prediction import gain_of

TRACES = {"Bellcore": "traffic/bellcore-gaps.txt", "Live Maps": "traffic/livemaps-gaps.txt"}
FIRSTS = (0, 50_000, 100_000)


def gains():
    table("gain a gap over Poisson", *(f"gaps from {first + 20_000:,}" for first in FIRSTS))
    for name, file in TRACES.items():
        gaps = np.loadtxt(DATA / file)
        for kind in ("mmpp", "auto"):
            row(f"{name}, {kind}", *(f"{gain_of(gaps[first:][:60_000], kind=kind):.2f}" for first in FIRSTS))


async def speed(data, kind):
    with daemon("--kind", kind) as client:
        await warm(client, repeated(TRACES["Bellcore"], 200_000, values="gaps"))
        seconds = []
        for name in (b" a\n", b" b\n", b" c\n"):
            lines, began = data.replace(b" s\n", name), time.perf_counter()
            await send(client, lines)
            seconds.append(time.perf_counter() - began)
    return data.count(b"\n") / min(seconds)


async def speeds():
    table("the daemon, best of three", "events", "default, a second", "auto", "auto over default")
    for name, file in TRACES.items():
        for events in (170_000, 1_500_000):
            data = repeated(file, events, values="gaps")
            plain, auto = [await speed(data, kind) for kind in ("mmpp", "auto")]
            row(name, f"{events:,}", f"{plain / 1e6:.2f} M", f"{auto / 1e6:.2f} M", f"{auto / plain:.2f}")


if __name__ == "__main__":
    gains()
    asyncio.run(speeds())
