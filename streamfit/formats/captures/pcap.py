"""The classic pcap format: a file header, then a header and the captured bytes for each packet."""

import struct

from streamfit.events.stamps import NANOSECONDS
from streamfit.formats.captures.limits import MAX_RECORD_BYTES

# The file's first four bytes give its byte order, and the nanoseconds in a unit of a time's fraction.
_MAGIC_NUMBERS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_FILE_HEADER_BYTES, _PACKET_HEADER_BYTES = 24, 16


def is_pcap(head: bytes) -> bool:
    return head[:4] in _MAGIC_NUMBERS


class PcapParser:
    def __init__(self, head: bytes) -> None:
        self._byte_order, self._fraction_unit = _MAGIC_NUMBERS[head[:4]]
        self._past_file_header = False

    def read_record(self, data: bytes, start: int, times: list[int]) -> int:
        """The length of the record at `start`, or 0 if it is not whole. A packet's time is appended."""
        available = len(data) - start
        if not self._past_file_header:
            self._past_file_header = available >= _FILE_HEADER_BYTES
            return _FILE_HEADER_BYTES if self._past_file_header else 0
        if available < _PACKET_HEADER_BYTES:
            return 0
        seconds, fraction, captured = struct.unpack_from(self._byte_order + "III", data, start)
        if captured > MAX_RECORD_BYTES or fraction * self._fraction_unit > NANOSECONDS:
            raise ValueError("a packet's length or time is impossible")
        if available < _PACKET_HEADER_BYTES + captured:
            return 0
        times.append(seconds * NANOSECONDS + fraction * self._fraction_unit)
        return int(_PACKET_HEADER_BYTES + captured)
