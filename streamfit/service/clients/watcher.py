"""Following a daemon's updates from code that is not asynchronous."""

import asyncio
import sys
import threading
from collections.abc import Generator
from contextlib import aclosing, suppress
from pathlib import Path
from queue import SimpleQueue

from streamfit.service.clients.subscriber import DEFAULT_URL, subscribe
from streamfit.tracking.update import Update

# Closing waits this long for the connection to end. A name lookup cannot be cancelled, and may take longer.
_CLOSING_SECONDS = 5.0


def watch(
    url: str = DEFAULT_URL,
    stream: str | None = None,
    *,
    token: str | None = None,
    ca_file: str | Path | None = None,
    reconnect: bool = True,
) -> Generator[Update, None, None]:
    """Yield the daemon's current models, then each update that it publishes.

    This is `subscribe` as a plain iterator, with the same arguments and errors. It connects when the first
    update is asked for, and disconnects when it is closed or no longer referred to, as after a `break`.

    Example:
        >>> def print_rates():
        ...     for update in watch("http://127.0.0.1:7071", stream="lan"):
        ...         print(update.events, update.summary["rate"])
    """
    updates: SimpleQueue[Update | None] = SimpleQueue()
    wanted = asyncio.Semaphore(0)

    async def relay() -> None:
        subscription = subscribe(url, stream, token=token, ca_file=ca_file, reconnect=reconnect)
        async with aclosing(subscription):
            async for update in subscription:
                updates.put(update)
                await wanted.acquire()  # so that a slow caller's updates do not pile up here

    # The loop has its own thread, since the caller's may be running one already, as in a notebook.
    loop = asyncio.new_event_loop()
    task = loop.create_task(relay())

    def run_loop() -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(asyncio.wait([task]))
        finally:
            updates.put(None)

    thread = threading.Thread(target=run_loop, name="streamfit-watch", daemon=True)
    try:
        thread.start()
        while (update := updates.get()) is not None:
            yield update
            loop.call_soon_threadsafe(wanted.release)
        task.result()
    finally:
        with suppress(RuntimeError):  # the loop has closed, or the garbage collector is on its thread
            loop.call_soon_threadsafe(task.cancel)
            if not sys.is_finalizing():  # by then the thread no longer runs
                thread.join(_CLOSING_SECONDS)
