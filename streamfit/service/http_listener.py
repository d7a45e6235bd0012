"""Accepting HTTP connections. At the limit, the one that has been idle longest makes room."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler

from streamfit.service import logs
from streamfit.service.http.routes import ServiceUnavailable
from streamfit.service.security import HANDSHAKE_SECONDS

# Connections waiting to be accepted: a probe must find room behind a burst of others.
_BACKLOG = 1024
# The pause after a failed accept, as when the process has run out of files.
_RETRY_SECONDS = 0.05


class HttpListener:
    """A connection is idle unless a request is being handled, so also during TLS's handshake.

    It accepts by itself, since asyncio's server shows a connection only after its handshake.
    """

    def __init__(
        self, bound: socket.socket, tls: ssl.SSLContext | None, limit: int, on_refusal: Callable[[], None]
    ) -> None:
        self._socket, self._tls, self._limit, self._on_refusal = bound, tls, limit, on_refusal
        self._idle: dict[asyncio.BaseProtocol, socket.socket] = {}  # the longest idle first
        self._busy = 0
        self._tasks: set[asyncio.Task[None]] = set()

    @web.middleware
    async def note_activity(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if (connection := self._idle.pop(request.protocol, None)) is None:
            return await handler(request)
        self._busy += 1
        try:
            return await handler(request)
        finally:
            self._busy -= 1
            self._idle[request.protocol] = connection

    def start(self, server: web.Server) -> None:
        self._socket.listen(_BACKLOG)
        self._keep(asyncio.create_task(self._accept(server)))

    async def close(self) -> None:
        """Stop accepting, and drop unfinished handshakes."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._socket.close()

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _accept(self, server: web.Server) -> None:
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._socket)
            except OSError as error:
                logs.warning("an HTTP connection could not be accepted", cause=error.strerror)
                self._make_room(len(self._idle) + self._busy)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            protocol: asyncio.BaseProtocol
            if self._make_room(self._limit):
                protocol = server()
            else:
                self._on_refusal()
                protocol = ServiceUnavailable()
            self._idle[protocol] = connection
            self._keep(asyncio.create_task(self._connect(protocol, connection)))
            # While connections wait, accepting never yields to those that have a request.
            await asyncio.sleep(0)

    async def _connect(self, protocol: asyncio.BaseProtocol, connection: socket.socket) -> None:
        timeout = HANDSHAKE_SECONDS if self._tls else None
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol, connection, ssl=self._tls, ssl_handshake_timeout=timeout
            )
        except OSError:  # The client left, or its handshake failed.
            self._idle.pop(protocol, None)

    def _make_room(self, limit: int) -> bool:
        if len(self._idle) + self._busy >= limit:
            self._idle = {protocol: each for protocol, each in self._idle.items() if each.fileno() >= 0}
        while self._idle and len(self._idle) + self._busy >= limit:
            # Its transport sees the end of the input, and closes the socket.
            with suppress(OSError):
                self._idle.pop(next(iter(self._idle))).shutdown(socket.SHUT_RDWR)
        return self._busy < limit
