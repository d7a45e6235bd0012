"""The TCP and UDP listeners. They only move bytes into the engine's queue."""

import asyncio
import socket
import ssl
import struct
import sys
from contextlib import suppress
from typing import cast

from streamfit.service import logs
from streamfit.service.addresses import Address
from streamfit.service.ingest.admission import Gate, Tls
from streamfit.service.ingest.engine import Engine
from streamfit.service.ingest.intake import Signal, Source
from streamfit.service.settings import Settings

# Linux's SO_RXQ_OVFL: each datagram comes with the number that the kernel has dropped before it.
_REPORT_DROPS = 40
_MAX_DATAGRAM = 65_535
# Few enough that a flood leaves the event loop time for HTTP.
_DATAGRAMS_A_TURN = 64
# For the TLS handshake and the AUTH line, so that strangers cannot hold every connection.
GREETING_SECONDS = 10.0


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
            backlog=1024,
        )

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        for connection in list(self._connections):
            connection.cut_off()


class _Connection(asyncio.Protocol):
    def __init__(
        self, engine: Engine, connections: set["_Connection"], settings: Settings, tls: ssl.SSLContext | None
    ) -> None:
        self._settings = settings
        self._tls, self._gate = Tls(tls) if tls else None, Gate(settings.secret)
        self._deadline: asyncio.TimerHandle | None = None
        self._engine, self._connections = engine, connections
        self._ended = False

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
            self._deadline = loop.call_later(GREETING_SECONDS, self._refuse, "unauthorized")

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
        if (events := self._gate.admit(data)) is None:
            self._refuse("unauthorized")
            return
        if self._deadline and self._gate.is_open:
            self._deadline.cancel()
        if events:
            self._engine.put(self._source, events)
        if self._tls and self._tls.finished:
            self.eof_received()
        elif self._engine.is_full(self._source):
            self._transport.pause_reading()
            self._engine.when_room(self._transport.resume_reading)

    def eof_received(self) -> bool:
        if not self._gate.is_open and not self._ended:
            self._close()
        elif not self._ended:
            # Our half stays open until the events are tracked: closing it is the sender's receipt.
            self._end(Signal.END)
            self._engine.when_tracked(self._close)
        return True

    def connection_lost(self, error: Exception | None) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._connections.discard(self)
        self._engine.connections -= 1
        if error is not None and not self._ended:
            logs.warning("connection lost; its streams have a break", sender=self._source.name, cause=error)
        self._end(Signal.LOSS)

    def cut_off(self) -> None:
        if not self._ended:
            self._end(Signal.LOSS)
            # A reset, so that the sender cannot take this for a receipt.
            with suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                self._transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, linger
                )
            self._transport.abort()

    def _refuse(self, reason: str) -> None:
        self._engine.refuse(reason, sender=self._source.name)
        self._end(Signal.LOSS)
        message = f"ERROR {reason}\n".encode()
        if reason == "tls_failed" and self._tls:
            # Perhaps a sender of plain text, which must not take a quiet close for a receipt.
            self._transport.write(self._tls.outgoing.read() + message)
            self._transport.close()
        else:
            self._close(message)

    def _close(self, message: bytes = b"") -> None:
        if not self._transport.is_closing():
            self._transport.write(self._tls.farewell(message) if self._tls else message)
            self._transport.close()

    def _end(self, signal: Signal) -> None:
        if not self._ended:
            self._ended = True
            if self._gate.is_open:
                self._engine.put(self._source, signal)


class UdpListener:
    """Drops datagrams while the queue is full. Each drop, ours or the kernel's, is counted and is a break."""

    def __init__(self, bound: socket.socket, engine: Engine) -> None:
        self._socket, self._engine = bound, engine
        self._source = Source("udp", "udp")
        self._kernel_drops = 0

    async def start(self) -> None:
        # Both are wishes: the system may cap the buffer, or not know the option.
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        if sys.platform == "linux":
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, _REPORT_DROPS, 1)
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_DATAGRAMS_A_TURN):
            try:
                data, notes, _, _ = self._socket.recvmsg(_MAX_DATAGRAM, socket.CMSG_SPACE(4))
            except BlockingIOError:
                return
            for _, kind, value in notes:
                if kind == _REPORT_DROPS and (total := struct.unpack("I", value)[0]) != self._kernel_drops:
                    self._drop("socket_buffer", (total - self._kernel_drops) % 2**32)
                    self._kernel_drops = total
            if self._engine.is_full(self._source):
                self._drop("queue_full", 1)
            elif data:
                # A datagram holds whole lines.
                self._engine.put(self._source, data if data.endswith(b"\n") else data + b"\n")

    def _drop(self, reason: str, count: int) -> None:
        dropped = self._engine.dropped_datagrams
        before = dropped[reason]
        dropped[reason] += count
        self._engine.put(self._source, Signal.LOSS)
        if dropped[reason].bit_length() > before.bit_length():
            logs.warning("datagrams dropped; UDP streams have a break", reason=reason, total=dropped[reason])
