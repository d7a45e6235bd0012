"""Packet times from pcap and pcapng, exact to the nanosecond.

Only the record headers are read. dpkt's readers are not used, since they give floats, know one interface
and cannot follow a pipe.
"""

import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from streamfit.events.stamps import MAX_SECONDS, NANOSECONDS, Stamps
from streamfit.support.errors import InputError

# pcap's first bytes: the byte order, and the nanoseconds in a unit of its fractions.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_SECTION = b"\n\r\r\n"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _UNTIMED_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION_OPTION, _OFFSET_OPTION = 9, 14
# No packet comes near this size, so a longer record is damage and must not fill memory.
MAX_RECORD_BYTES = 1 << 24
_MAX_INTERFACES = 1 << 16
_READ_BYTES = 1 << 20


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP or (head[:4] == _SECTION and head[8:12] in _ORDERS)


def read_capture(binary: BinaryIO, name: str, warn: Callable[[str], None]) -> Iterator[Stamps]:
    """The packets of each read as soon as it returns, so that a live pipe is not held up."""
    reader, data, packets = _Records(), b"", 0
    while piece := getattr(binary, "read1", binary.read)(_READ_BYTES):
        data += piece
        times: list[int] = []
        position = 0
        try:
            while length := reader.read(data, position, times):
                position += length
        except (ValueError, struct.error) as error:
            if times:
                yield Stamps(np.array(times, dtype=np.int64))
            raise InputError(f"{name} is damaged after packet {packets + len(times):,}: {error}") from None
        data, packets = data[position:], packets + len(times)
        if times:
            yield Stamps(np.array(times, dtype=np.int64))
    if data:
        warn(f"{name} is cut off inside a record; its {packets:,} whole packets were read")


class _Records:
    def __init__(self) -> None:
        self._order = "<"
        self._pcap_unit: int | None = None
        self._opened = False
        self._interfaces: list[tuple[int, int]] = []  # ticks a second, and seconds to add

    def read(self, data: bytes, start: int, times: list[int]) -> int:
        """The length of the record at `start`, whose time is appended if it has one; 0 if it is not whole."""
        available = len(data) - start
        if not self._opened and data[start : start + 4] in _PCAP:
            if available < 24:
                return 0
            (self._order, self._pcap_unit), self._opened = _PCAP[data[start : start + 4]], True
            return 24
        if self._pcap_unit is None:
            return self._block(data, start, times) if available >= 12 else 0
        if available < 16:
            return 0
        seconds, fraction, captured = struct.unpack_from(self._order + "III", data, start)
        if captured > MAX_RECORD_BYTES or fraction * self._pcap_unit > NANOSECONDS:
            raise ValueError("a packet's length or time is impossible")
        if available < 16 + captured:
            return 0
        times.append(seconds * NANOSECONDS + fraction * self._pcap_unit)
        return int(16 + captured)

    def _block(self, data: bytes, start: int, times: list[int]) -> int:
        if data[start : start + 4] == _SECTION:
            if data[start + 8 : start + 12] not in _ORDERS:
                raise ValueError("a section has no byte order")
            self._order, self._interfaces, self._opened = _ORDERS[data[start + 8 : start + 12]], [], True
        kind, length = struct.unpack_from(self._order + "II", data, start)
        if not (self._opened and 12 <= length <= MAX_RECORD_BYTES) or length % 4:
            raise ValueError("a block's length is impossible")
        if len(data) - start < length:
            return 0
        if struct.unpack_from(self._order + "I", data, start + length - 4)[0] != length:
            raise ValueError("a block's two lengths differ")
        body = memoryview(data)[start + 8 : start + length - 4]
        if kind == _INTERFACE:
            self._add_interface(body)
        elif kind == _UNTIMED_PACKET:
            raise ValueError("it holds simple packet blocks, which have no times")
        elif kind in (_PACKET, _OLD_PACKET):
            interface, high, low = struct.unpack_from(
                self._order + ("III" if kind == _PACKET else "H2xII"), body
            )
            if interface >= len(self._interfaces):
                raise ValueError("a packet names an interface that was not described")
            ticks, offset = self._interfaces[interface]
            time = (high << 32 | low) * NANOSECONDS // ticks + offset * NANOSECONDS
            if abs(time) > MAX_SECONDS * NANOSECONDS:
                raise ValueError("a packet's time is out of range")
            times.append(time)
        return int(length)

    def _add_interface(self, body: memoryview) -> None:
        if len(self._interfaces) == _MAX_INTERFACES:
            raise ValueError(f"it describes over {_MAX_INTERFACES:,} interfaces")
        ticks, offset, position = 10**6, 0, 8
        while position + 4 <= len(body):
            code, size = struct.unpack_from(self._order + "HH", body, position)
            if code == _RESOLUTION_OPTION:
                (power,) = struct.unpack_from("B", body, position + 4)
                ticks = 2 ** (power - 128) if power >= 128 else 10**power
            elif code == _OFFSET_OPTION:
                (offset,) = struct.unpack_from(self._order + "q", body, position + 4)
            position += 4 + (size + 3) // 4 * 4
        self._interfaces.append((ticks, offset))
