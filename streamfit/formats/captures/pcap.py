"""The classic pcap format: a file header, then a header and the captured bytes for each packet."""

import struct

from streamfit.events.stamps import NANOSECONDS
from streamfit.formats.captures.limits import MAX_RECORD_BYTES

# Patched tcpdumps add bytes to each packet's header. Nokia's (4) and Red Hat 6.1's (8) kept the usual magic
# number; Kuznetzov's (8) and SuSE 6.3's (12) share another.
_USUAL, _MODIFIED = (0, 4, 8), (8, 12)
# The file's first four bytes give its byte order, the nanoseconds in a unit of a time's fraction, and those.
_MAGIC_NUMBERS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000, _USUAL),
    b"\xa1\xb2\xc3\xd4": (">", 1000, _USUAL),
    b"\x4d\x3c\xb2\xa1": ("<", 1, (0,)),
    b"\xa1\xb2\x3c\x4d": (">", 1, (0,)),
    b"\x34\xcd\xb2\xa1": ("<", 1000, _MODIFIED),
    b"\xa1\xb2\xcd\x34": (">", 1000, _MODIFIED),
}
_FILE_HEADER_BYTES, _PACKET_HEADER_BYTES = 24, 16
# A wrong size of header does not give this many possible packets in a row.
_TRIAL_PACKETS = 16


def is_pcap(head: bytes) -> bool:
    return head[:4] in _MAGIC_NUMBERS


class PcapParser:
    is_inside_record = False  # it takes only whole ones

    def __init__(self, head: bytes) -> None:
        self._byte_order, self._fraction_unit, added = _MAGIC_NUMBERS[head[:4]]
        self._added: tuple[int, ...] = added  # the sizes that are still possible; the first is assumed
        self._past_file_header = self._past_first_packet = False

    def read_record(self, data: bytes, start: int, times: list[int]) -> int:
        """The length of the record at `start`, or 0 if it is not whole. A packet's time is appended."""
        available = len(data) - start
        if not self._past_file_header:
            self._past_file_header = available >= _FILE_HEADER_BYTES
            return _FILE_HEADER_BYTES if self._past_file_header else 0
        if available < _PACKET_HEADER_BYTES:
            return 0
        # The first packet's time is right whatever the size, so a live pipe need not wait for the second.
        if self._past_first_packet and len(self._added) > 1:
            assumed = self._added[0]
            trials = {added: self._trial(data, start + added - assumed, added) for added in self._added}
            best = max(trials, key=trials.__getitem__)
            if not trials[best] and available < _PACKET_HEADER_BYTES + self._added[-1] - assumed:
                return 0
            self._added = (best,)
            if best != assumed:
                return best - assumed
        seconds, fraction, captured = struct.unpack_from(self._byte_order + "III", data, start)
        if not self._is_possible(fraction, captured):
            raise ValueError("a packet's length or time is impossible")
        if available < (length := _PACKET_HEADER_BYTES + self._added[0] + captured):
            return 0
        times.append(seconds * NANOSECONDS + fraction * self._fraction_unit)
        self._past_first_packet = True
        return int(length)

    def _is_possible(self, fraction: int, captured: int) -> bool:
        return captured <= MAX_RECORD_BYTES and fraction * self._fraction_unit <= NANOSECONDS

    def _trial(self, data: bytes, start: int, added: int) -> int:
        """How many possible headers follow one another from `start`, if each has these bytes added."""
        for count in range(_TRIAL_PACKETS):
            if start + _PACKET_HEADER_BYTES > len(data):
                return count
            fraction, captured, original = struct.unpack_from(self._byte_order + "4xIII", data, start)
            if not self._is_possible(fraction, captured) or (added and not 0 < captured <= original):
                return count
            start += _PACKET_HEADER_BYTES + added + captured
        return _TRIAL_PACKETS
