"""The UDP listener. It only moves datagrams into the engine's queue."""

import asyncio
import socket
import struct
import sys
from contextlib import suppress

from streamfit.service import logs
from streamfit.service.ingest.dispatcher import Signal, Source
from streamfit.service.ingest.engine import Engine
from streamfit.service.streams.losses import LossEstimator

# With this Linux option, each datagram comes with the number that the kernel has dropped before it.
_SO_RXQ_OVFL = 40
_MAX_DATAGRAM_BYTES = 65_535  # set by UDP
# Holds a burst while the event loop is busy with something else.
_RECEIVE_BUFFER_BYTES = 4 << 20
# Few enough that a flood leaves the event loop time for HTTP.
_DATAGRAMS_AT_ONCE = 64


class UdpListener:
    """Drops datagrams while the queue is full. Each drop, ours or the kernel's, is counted and is a break."""

    def __init__(self, bound: socket.socket, engine: Engine) -> None:
        self._socket, self._engine = bound, engine
        self._source = Source("udp", "udp", losses=LossEstimator())
        self._kernel_drops = 0

    async def start(self) -> None:
        # Neither option is required: the system may cap the buffer, or not know the option.
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if sys.platform == "linux":
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        for _ in range(_DATAGRAMS_AT_ONCE):
            try:
                data, ancillary, _, _ = self._socket.recvmsg(_MAX_DATAGRAM_BYTES, socket.CMSG_SPACE(4))
            except BlockingIOError:
                return
            for _, kind, value in ancillary:
                if kind == _SO_RXQ_OVFL and (total := struct.unpack("I", value)[0]) != self._kernel_drops:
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
        self._source.dropped += count
        self._engine.put(self._source, Signal.LOSS)
        # Logged each time the total doubles.
        if dropped[reason].bit_length() > before.bit_length():
            logs.warning("datagrams dropped; UDP streams have a break", reason=reason, total=dropped[reason])
