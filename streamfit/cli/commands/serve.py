"""`streamfit serve`: the daemon, as a process."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.cli.options import (
    DaemonFlags,
    DaemonStreamFlags,
    ModelFlags,
    TrackingFlags,
)
from streamfit.cli.terminal import show_json

if TYPE_CHECKING:
    import asyncio

    from streamfit.service.daemon import Daemon
    from streamfit.service.settings import Settings

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def serve(
    service: DaemonFlags,
    model: ModelFlags,
    tracking: TrackingFlags,
    streams: DaemonStreamFlags,
    config: Annotated[
        Path | None, Option(metavar="FILE", envvar="STREAMFIT_CONFIG", help="Settings as TOML.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the addresses, and write the logs, as JSON.")] = False,
) -> None:
    """Run the daemon: events in over TCP, UDP and Kafka, live models out over HTTP."""
    # Until the settings have been read there is nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    import asyncio

    from streamfit.service import logs
    from streamfit.service.configuration import load_settings, stray_variables
    from streamfit.service.daemon import Daemon
    from streamfit.service.process import prepare_process

    log_format = "json" if json else None
    load = partial(load_settings, config, log_format=log_format, **service, **model, **tracking, **streams)
    reload = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: reload.set())  # Nothing waits on it yet.
    settings = load()
    prepare_process(settings.max_connections)
    daemon = Daemon(settings)
    logs.configure(settings.log_format, settings.log_level, settings.secret)
    if stray := stray_variables():
        logs.warning("variables ignored, since they name no setting", names=",".join(stray))
    # The event loop waits this long for the GIL after each system call while the worker is in Python.
    sys.setswitchinterval(0.001)
    asyncio.run(_run(daemon, load, reload, json))
    if not daemon.compiled:
        # A normal exit would wait for the compiler's thread, which cannot be interrupted.
        sys.stderr.flush()
        os._exit(0)


async def _run(daemon: "Daemon", load: Callable[[], "Settings"], reload: "asyncio.Event", json: bool) -> None:
    import asyncio

    from streamfit.service import logs
    from streamfit.service.reloading import reload_on_request

    loop, stop, settings = asyncio.get_running_loop(), asyncio.Event(), daemon.settings

    def request_stop() -> None:
        stop.set()
        # A second signal ends the process without draining.
        for number in _STOP_SIGNALS:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)

    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, request_stop)
    async with AsyncExitStack() as stack:
        # The loop's own handler would give way to the default, which kills, when the loop closes.
        signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(reload.set))
        stack.callback(signal.signal, signal.SIGHUP, signal.SIG_IGN)
        await stack.enter_async_context(daemon)
        stack.callback(asyncio.create_task(reload_on_request(daemon, load, reload)).cancel)
        if settings.state_dir is None and (settings.tcp or settings.udp):
            logs.warning("without --state-dir, nothing of the socket streams is kept across a restart")
        urls = daemon.urls
        if json:
            show_json(urls)
        else:
            print("streamfit is listening on", ", ".join(urls.values()), flush=True)
        await daemon.ready(unless=stop)
        # Numba leaves many lasting objects, and each full collection over them would stall every thread.
        gc.freeze()
        await daemon.run_until(stop)
