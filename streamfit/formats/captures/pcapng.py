"""The pcapng format: sections of blocks, some of which describe interfaces and some hold packets."""

import struct

from streamfit.events.stamps import MAX_SECONDS, NANOSECONDS
from streamfit.formats.captures.limits import MAX_INTERFACES, MAX_RECORD_BYTES

# The types of block, and of an interface's options, that bear on times.
_SECTION = b"\n\r\r\n"
_INTERFACE, _OLD_PACKET, _UNTIMED_PACKET, _PACKET = 1, 2, 3, 6
_END_OF_OPTIONS, _RESOLUTION_OPTION, _OFFSET_OPTION = 0, 9, 14
# Names, decryption secrets and custom blocks may have any size, and are passed over as they arrive.
_UNBOUNDED = (4, 10, 0xBAD, 0x40000BAD)
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
# A block's type, and its length before and after the body.
_EMPTY_BLOCK_BYTES = 12


def is_pcapng(head: bytes) -> bool:
    return head[:4] == _SECTION and head[8:12] in _BYTE_ORDERS


class PcapngParser:
    def __init__(self) -> None:
        self._byte_order = "<"
        self._in_section = False
        self._interfaces: list[tuple[int, int]] = []  # ticks a second, and seconds to add
        self._skipped_length = self._left_to_skip = 0

    @property
    def is_inside_record(self) -> bool:
        return self._skipped_length > 0

    def read_record(self, data: bytes, start: int, times: list[int]) -> int:
        """The length of the block at `start`, or 0 if it is not whole. A packet's time is appended."""
        if self.is_inside_record:
            return self._skip(data, start)
        if len(data) - start < _EMPTY_BLOCK_BYTES:
            return 0
        if data[start : start + 4] == _SECTION:
            if data[start + 8 : start + 12] not in _BYTE_ORDERS:
                raise ValueError("a section has no byte order")
            self._byte_order = _BYTE_ORDERS[data[start + 8 : start + 12]]
            self._interfaces, self._in_section = [], True
        kind, length = struct.unpack_from(self._byte_order + "II", data, start)
        if self._in_section and kind in _UNBOUNDED and length > MAX_RECORD_BYTES and not length % 4:
            self._skipped_length, self._left_to_skip = length, length - 4
            return self._skip(data, start)
        if not (self._in_section and _EMPTY_BLOCK_BYTES <= length <= MAX_RECORD_BYTES) or length % 4:
            raise ValueError("a block's length is impossible")
        if len(data) - start < length:
            return 0
        if struct.unpack_from(self._byte_order + "I", data, start + length - 4)[0] != length:
            raise ValueError("a block's two lengths differ")
        body = memoryview(data)[start + 8 : start + length - 4]
        if kind == _INTERFACE:
            self._add_interface(body)
        elif kind == _UNTIMED_PACKET:
            raise ValueError("it holds simple packet blocks, which have no times")
        elif kind in (_PACKET, _OLD_PACKET):
            interface, high, low = struct.unpack_from(
                self._byte_order + ("III" if kind == _PACKET else "H2xII"), body
            )
            if interface >= len(self._interfaces):
                raise ValueError("a packet names an interface that was not described")
            ticks, offset = self._interfaces[interface]
            time = (high << 32 | low) * NANOSECONDS // ticks + offset * NANOSECONDS
            if abs(time) > MAX_SECONDS * NANOSECONDS:
                raise ValueError("a packet's time is out of range")
            times.append(time)
        return int(length)

    def _skip(self, data: bytes, start: int) -> int:
        if self._left_to_skip:
            taken = min(self._left_to_skip, len(data) - start)
            self._left_to_skip -= taken
            return taken
        if len(data) - start < 4:
            return 0
        if struct.unpack_from(self._byte_order + "I", data, start)[0] != self._skipped_length:
            raise ValueError("a block's two lengths differ")
        self._skipped_length = 0
        return 4

    def _add_interface(self, body: memoryview) -> None:
        if len(self._interfaces) == MAX_INTERFACES:
            raise ValueError(f"it describes over {MAX_INTERFACES:,} interfaces")
        ticks, offset, position = 10**6, 0, 8
        while position + 4 <= len(body):
            code, size = struct.unpack_from(self._byte_order + "HH", body, position)
            if code == _END_OF_OPTIONS:
                break
            if code == _RESOLUTION_OPTION:
                (power,) = struct.unpack_from("B", body, position + 4)
                # The top bit chooses between a power of two and a power of ten.
                ticks = 2 ** (power - 128) if power >= 128 else 10**power
            elif code == _OFFSET_OPTION:
                (offset,) = struct.unpack_from(self._byte_order + "q", body, position + 4)
            position += 4 + (size + 3) // 4 * 4
        self._interfaces.append((ticks, offset))
