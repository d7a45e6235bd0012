"""The demo's experiment: a simulated stream goes in over TCP, and updates come back over HTTP."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import aclosing

import numpy as np

from streamfit.analysis.moments import summarise
from streamfit.analysis.simulation import simulate_stamps
from streamfit.events.stamps import Stamps
from streamfit.model.chain import Model
from streamfit.service.addresses import LOOPBACK, Address
from streamfit.service.clients.sender import Sender
from streamfit.service.clients.subscriber import subscribe
from streamfit.service.daemon import Daemon
from streamfit.service.settings import Settings
from streamfit.support.arrays import Document
from streamfit.tracking.update import Update

STREAM = "demo"
_REGIMES = (Model.mmpp([[-10, 10], [1, -1]], [100, 10]), Model.mmpp([[-5, 5], [2, -2]], [300, 50]))
# The same events however long the demo runs, so that a short one learns as well as a long one.
_EVENTS_A_REGIME = 60_000
EVENTS = _EVENTS_A_REGIME * len(_REGIMES)
# Small enough that even a short demo is sent smoothly.
_EVENTS_A_SEND = 500


def settings(publish_interval: float) -> Settings:
    """Free loopback ports and default model settings, whatever the environment says."""
    free_port = Address(LOOPBACK, 0)
    return Settings.model_construct(
        tcp=free_port, udp=None, http=free_port, publish_interval=min(publish_interval, 0.25)
    )


async def run(daemon: Daemon, seconds: float) -> AsyncIterator[Document]:
    """Each update that a subscriber gets, with its rates beside the true ones."""
    feeding = asyncio.create_task(_feed(daemon, await asyncio.to_thread(_simulate), seconds))
    try:
        url = f"http://{daemon.addresses['http']}"
        async with aclosing(subscribe(url, STREAM, reconnect=False)) as updates:
            async for update in updates:
                yield _beside_truth(update)
        await feeding
    finally:
        feeding.cancel()


async def _feed(daemon: Daemon, stamps: Stamps, seconds: float) -> None:
    began = time.monotonic()
    try:
        with Sender(f"tcp://{daemon.addresses['tcp']}") as sender:
            for start in range(0, len(stamps), _EVENTS_A_SEND):
                await asyncio.to_thread(sender.send, STREAM, stamps[start : start + _EVENTS_A_SEND])
                await asyncio.sleep(began + seconds * start / len(stamps) - time.monotonic())
            await asyncio.to_thread(sender.finish)
    finally:
        # Stopping publishes the last update and ends the subscription.
        await daemon.stop()


def _simulate() -> Stamps:
    times, last = [], 0
    for seed, model in enumerate(_REGIMES):
        # Each simulation starts with an event at zero, which stands for the last one before it.
        drawn = Stamps.concatenate(list(simulate_stamps(model, _EVENTS_A_REGIME + 1, seed)))
        times.append(drawn.times[1:] + last)
        last = int(times[-1][-1])
    return Stamps(np.concatenate(times))


def _beside_truth(update: Update) -> Document:
    regime = update.events // _EVENTS_A_REGIME
    return {
        "regime": regime,
        "events": update.events,
        "reason": update.reason,
        "truth": _rates(_REGIMES[regime]),
        "true_rate": summarise(_REGIMES[regime])["rate"],
        "estimate": _rates(update.model),
        "update": update.to_document(),
    }


def _rates(model: Model) -> dict[str, float]:
    arrivals = np.diag(model.matrices["D1"])
    quiet, busy = np.argsort(arrivals)
    return {
        "busy_rate": float(arrivals[busy]),
        "quiet_rate": float(arrivals[quiet]),
        "busy_to_quiet": float(model.generator[busy, quiet]),
        "quiet_to_busy": float(model.generator[quiet, busy]),
    }
