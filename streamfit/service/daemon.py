"""The daemon: its parts, and the order in which they start and stop."""

import asyncio
import socket
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING, Self

from aiohttp import web

from streamfit.service import logs
from streamfit.service.addresses import Address, bind
from streamfit.service.http.routes import Routes
from streamfit.service.http_listener import HttpListener
from streamfit.service.ingest.engine import Engine
from streamfit.service.ingest.tcp import TcpListener
from streamfit.service.ingest.udp import UdpListener
from streamfit.service.security import exposed_listeners, present_instead, server_context
from streamfit.service.settings import RELOADABLE, Settings
from streamfit.service.state.checkpoints import Checkpoints
from streamfit.service.state.store import Store
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.status import Status
from streamfit.service.streams.table import Streams
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.service.kafka.membership import GroupMember

# How long subscribers have to read their last updates when the daemon stops.
_SUBSCRIBER_GRACE_SECONDS = 5.0


class Daemon:
    """Listens on entering the context. On leaving it, tracks and publishes everything already read."""

    def __init__(self, settings: Settings) -> None:
        if settings.tcp is None and settings.udp is None and settings.kafka is None:
            raise InputError("tcp and udp are both off and there is no Kafka, so no events could arrive")
        self.addresses: dict[str, Address] = {}
        # Its parts share this copy, which a reload changes in place.
        self.settings = settings = settings.model_copy()
        self._tls = server_context(settings.tls_cert, settings.tls_key)
        self._publisher = Publisher(settings.publish_interval)
        streams = Streams(Profiles(settings.model, settings.streams), settings.max_streams)
        self.engine = Engine(settings, streams, self._publisher)
        self._stopping, self._is_restored = False, settings.state_dir is None
        self._final_statuses: list[Status] = []
        self._kafka: GroupMember | None = None
        if settings.kafka is not None:
            from streamfit.service.kafka import membership  # aiokafka is slow to load

            self._kafka = membership.GroupMember(settings, settings.kafka, self.engine, self._publisher)

    @property
    def compiled(self) -> bool:
        return self.engine.compiled.is_set()

    @property
    def urls(self) -> dict[str, str]:
        schemes = {"tcp": "tls", "http": "https"} if self._tls else {}
        return {name: f"{schemes.get(name, name)}://{address}" for name, address in self.addresses.items()}

    async def __aenter__(self) -> Self:
        # The stack unwinds in reverse: stop reading, drain the queue, checkpoint, publish, close HTTP.
        async with AsyncExitStack() as stack:
            sockets = {
                name: stack.enter_context(bind(name, address))
                for name in ("tcp", "udp", "http")
                if (address := getattr(self.settings, name)) is not None
            }
            self.addresses = {name: Address.of(bound) for name, bound in sockets.items()}
            stack.callback(self.engine.shut_down)
            if "http" in sockets:
                await self._serve_http(sockets["http"], stack)
            stack.callback(self._publisher.close)
            await self._restore(stack)
            if self._kafka is not None:
                self._kafka.start()
                stack.push_async_callback(self._kafka.close)
            self._engine_task = asyncio.create_task(self.engine.run())
            stack.push_async_callback(self._drain)
            for name in sockets.keys() - {"http"}:
                listener = (
                    TcpListener(sockets[name], self.engine, self.settings, self._tls)
                    if name == "tcp"
                    else UdpListener(sockets[name], self.engine)
                )
                await listener.start()
                stack.callback(listener.close)
            self._stack = stack.pop_all()
        logs.info("listening", **{name: str(address) for name, address in self.addresses.items()})
        self._warn_if_exposed()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def stop(self) -> None:
        if self._stopping:
            return
        self._stopping = True
        logs.info("stopping", queued_bytes=self.engine.queued_bytes)
        await self._stack.aclose()
        logs.info(
            "stopped",
            streams=len(self._final_statuses),
            received=sum(status.received for status in self._final_statuses),
        )

    async def ready(self, unless: asyncio.Event | None = None) -> None:
        """Wait for the kernels. Events that come sooner are queued."""
        await self.run_until(self.engine.compiled, *([unless] if unless else []))

    async def run_until(self, *events: asyncio.Event) -> None:
        """Wait for any of the events, or raise what ended the engine: a dead daemon must not look alive."""
        waits = [asyncio.create_task(event.wait()) for event in events]
        try:
            await asyncio.wait([*waits, self._engine_task], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for wait in waits:
                wait.cancel()
        if self._engine_task.done():
            self._engine_task.result()

    async def reload(self, new: Settings) -> tuple[list[str], list[str]]:
        """Take on what can change while running. Returns the settings changed, and those that need a restart.

        Everything is read and checked first, so an `InputError` leaves all as it was.
        """
        profiles = await asyncio.to_thread(Profiles, new.model, new.streams)
        tls = await asyncio.to_thread(server_context, new.tls_cert, new.tls_key)
        switches_tls = (tls is None) != (self._tls is None)
        reloadable = RELOADABLE - {"tls_cert", "tls_key"} if switches_tls else RELOADABLE
        differing = [name for name, value in new if value != getattr(self.settings, name)]
        changed = [name for name in differing if name in reloadable]
        for name in changed:
            setattr(self.settings, name, getattr(new, name))
        if self._kafka is not None:
            self._kafka.apply_settings()
        if self._tls and tls:
            present_instead(self._tls, tls)
        self._warn_if_exposed()
        await self.engine.apply_settings(self.settings, profiles)
        return changed, [name for name in differing if name not in reloadable]

    def _warn_if_exposed(self) -> None:
        if exposed := exposed_listeners(self.addresses, self.settings.token is not None):
            logs.warning("listening beyond loopback without a token", listeners=",".join(exposed))

    def _readiness(self) -> str:
        if self._stopping:
            return "stopping"
        if not self.compiled:
            return "compiling" if self._is_restored else "restoring"
        return "ready" if self._kafka is None else self._kafka.readiness

    async def _restore(self, stack: AsyncExitStack) -> None:
        settings = self.settings
        if settings.state_dir is not None:
            store = await asyncio.to_thread(Store, settings.state_dir)
            stack.callback(store.close)
            checkpoints = Checkpoints(store, self.engine, settings.checkpoint_interval)
            await checkpoints.start()
            stack.push_async_callback(checkpoints.close)
            self._is_restored = True

    async def _serve_http(self, bound: socket.socket, stack: AsyncExitStack) -> None:
        on_refusal = partial(self.engine.refuse, "too_many_connections", listener="http")
        listener = HttpListener(bound, self._tls, self.settings.max_connections, on_refusal)
        application = Routes(self.settings, self.engine, self._publisher, self._readiness).application()
        application.middlewares.insert(0, listener.note_activity)
        runner = web.AppRunner(
            application,
            access_log=None,
            handler_cancellation=True,
            keepalive_timeout=self.settings.subscriber_timeout,
            shutdown_timeout=_SUBSCRIBER_GRACE_SECONDS / 2,  # aiohttp waits this long twice
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        assert runner.server is not None
        listener.start(runner.server)
        stack.push_async_callback(listener.close)

    async def _drain(self) -> None:
        if self.compiled or self.engine.queued_bytes:
            self.engine.close()
            await self._engine_task
            # Taken now, since closing Kafka removes its streams.
            self._final_statuses = list(self.engine.streams.statuses.copy().values())
        else:
            # Nothing was read, so there is no reason to wait for the kernels to compile.
            self._engine_task.cancel()
