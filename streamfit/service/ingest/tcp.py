"""The TCP listener. It moves bytes into the engine's queue, and reports to the senders that ask."""

import asyncio
import json
import socket
import ssl
import struct
from contextlib import suppress
from typing import Any, cast

from streamfit.formats.wire.protocol import REPORT_REQUEST
from streamfit.service import logs
from streamfit.service.addresses import Address
from streamfit.service.ingest.authentication import Authenticator
from streamfit.service.ingest.dispatcher import Signal, Source
from streamfit.service.ingest.engine import Engine
from streamfit.service.ingest.reports import Ledger
from streamfit.service.ingest.tls import TlsSession
from streamfit.service.security import HANDSHAKE_SECONDS
from streamfit.service.settings import Settings

# Connections waiting to be accepted. After a restart every sender comes back at once.
_BACKLOG = 1024
# How long after events a report follows. Each looks at all of the sender's streams.
_REPORT_SECONDS = 1.0
_REQUESTS = (REPORT_REQUEST + b"\n", REPORT_REQUEST + b"\r\n")
_OPENING_BYTES = max(map(len, _REQUESTS))


class TcpListener:
    """Stops reading while the queue is full, which slows the senders and loses nothing."""

    def __init__(
        self, bound: socket.socket, engine: Engine, settings: Settings, tls: ssl.SSLContext | None
    ) -> None:
        self._settings, self._tls = settings, tls
        self._socket, self._engine = bound, engine
        self._connections: set[_Connection] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self._engine, self._connections, self._settings, self._tls),
            sock=self._socket,
            backlog=_BACKLOG,
        )

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        for connection in list(self._connections):
            connection.abort()


class _Connection(asyncio.Protocol):
    def __init__(
        self, engine: Engine, connections: set["_Connection"], settings: Settings, tls: ssl.SSLContext | None
    ) -> None:
        self._settings = settings
        self._tls, self._authenticator = (
            TlsSession(tls) if tls else None,
            Authenticator(settings.secret),
        )
        self._deadline: asyncio.TimerHandle | None = None
        self._engine, self._connections = engine, connections
        self._ended = self._report_is_due = False
        self._opening = b""  # the first bytes after any AUTH line

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        self._source = Source("tcp", f"tcp://{Address(*peer[:2])}" if peer else "tcp")
        self._connections.add(self)
        self._engine.connections += 1
        if self._engine.connections > self._settings.max_connections:
            self._refuse("too_many_connections")
        elif self._settings.token:
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_later(HANDSHAKE_SECONDS, self._refuse, "unauthorized")

    def data_received(self, data: bytes) -> None:
        if self._ended:
            return
        if self._tls:
            try:
                data = self._tls.decrypt(data)
            except ssl.SSLError:
                self._refuse("tls_failed")
                return
            self._transport.write(self._tls.outgoing.read())
        if (events := self._authenticator.feed(data)) is None:
            self._refuse("unauthorized")
            return
        if self._deadline and self._authenticator.authenticated:
            self._deadline.cancel()
        if events:
            self._look_for_request(events)
            self._engine.put(self._source, events)
            self._plan_report()
        if self._tls and self._tls.finished:
            self.eof_received()
        elif self._engine.is_full(self._source):
            self._transport.pause_reading()
            self._engine.when_queue_has_room(self._transport.resume_reading)

    def eof_received(self) -> bool:
        if not self._authenticator.authenticated and not self._ended:
            self._close()
        elif not self._ended:
            # Our half stays open until the events are tracked: closing it acknowledges them.
            self._end(Signal.END)
            self._engine.when_tracked(self._acknowledge, self._source.streams)
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._connections.discard(self)
        self._engine.connections -= 1
        if error is not None and not self._ended:
            logs.warning("connection lost; its streams have a break", sender=self._source.name, cause=error)
        self._end(Signal.LOSS)

    def abort(self) -> None:
        if not self._ended:
            self._end(Signal.LOSS)
            # A reset, so that the sender cannot take this for an acknowledgement.
            with suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                self._transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, linger
                )
            self._transport.abort()

    def _look_for_request(self, data: bytes) -> None:
        """Only a sender that asks is written to: unread bytes would turn its close into a reset."""
        if self._source.ledger is None and len(self._opening) < _OPENING_BYTES:
            self._opening += data[:_OPENING_BYTES]
            if self._opening.startswith(_REQUESTS):
                self._source.ledger = Ledger(self._engine.streams)
                self._write({"protocol": 1})

    def _plan_report(self) -> None:
        if self._source.ledger and not self._report_is_due:
            self._report_is_due = True
            asyncio.get_running_loop().call_later(_REPORT_SECONDS, self._await_tracking)

    def _await_tracking(self) -> None:
        self._report_is_due = False
        if not self._ended:
            self._engine.when_tracked(self._report, self._source.streams)

    def _report(self) -> None:
        if self._ended or self._source.ledger is None:
            return
        if self._transport.get_write_buffer_size():
            self._plan_report()  # The sender is not reading, and only the ledger is bounded.
        else:
            self._write(self._source.ledger.take_report(final=False))

    def _acknowledge(self) -> None:
        if self._source.ledger:
            self._write(self._source.ledger.take_report(final=True))
        self._close()

    def _write(self, document: dict[str, Any]) -> None:
        if not self._transport.is_closing():
            line = json.dumps(document).encode() + b"\n"
            self._transport.write(self._tls.encrypt(line) if self._tls else line)

    def _refuse(self, reason: str) -> None:
        self._engine.refuse(reason, sender=self._source.name)
        self._end(Signal.LOSS)
        message = f"ERROR {reason}\n".encode()
        if reason == "tls_failed" and self._tls:
            # Sent in the clear: a sender of plain text would take a silent close for an acknowledgement.
            self._transport.write(self._tls.outgoing.read() + message)
            self._transport.close()
        else:
            self._close(message)

    def _close(self, message: bytes = b"") -> None:
        if not self._transport.is_closing():
            self._transport.write(self._tls.close(message) if self._tls else message)
            self._transport.close()

    def _end(self, signal: Signal) -> None:
        if not self._ended:
            self._ended = True
            if self._authenticator.authenticated:
                self._engine.put(self._source, signal)
