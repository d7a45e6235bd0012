"""A tracker's inputs since a snapshot. Trackers are deterministic, so the two together give its state.

A journal is a series of segments, one for each checkpoint. A segment is `+`, its body's length, a checksum
and the body. The checksum is the CRC-32 of the snapshot and of every body so far, so a segment fits only in
its own place after its own snapshot. A body is a series of entries: a letter, a number, and for some letters
that many bytes. Numbers are little-endian.

| letter | input | number and bytes |
| t | events with times alone | their times, in 64-bit nanoseconds |
| e | other events | a document, as `container` packs it |
| i | an interruption | the number of events lost; no bytes |
| f, r | a flush; an early release | zero |

This is a stored format, of the state folder and the state topic. To change it, raise both their versions.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.tracking.snapshot import container
from streamfit.tracking.snapshot.codec import decode, encode

SEGMENT_START = b"+"
_SEGMENT, _ENTRY = struct.Struct("<cQI"), struct.Struct("<cq")
# Learning this many gaps again takes about as long as reading a snapshot. At one event a second, a snapshot
# this often is a third of a kilobyte a second.
_REPLAYED_GAPS = 500
# A refit, or a block of large counts, takes far longer than its gaps suggest. Ordinary gaps stay well below.
_REPLAYED_SECONDS_A_GAP = 1e-4
# Events held for ordering make a snapshot large. This share of them may pass through before the next one.
_REPLAYED_SHARE_OF_HELD = 0.5

# Events; an interruption, as the number of events lost; a flush; or an early release.
Input = Stamps | int | Literal["flush", "release"]


class Journal:
    """Takes a tracker's inputs until a new snapshot would be smaller, or much quicker to restore."""

    def __init__(self, snapshot: bytes, held_events: int, cpu_seconds: Callable[[], float]) -> None:
        self.cpu_seconds = cpu_seconds
        self.is_open = True
        self._checksum = zlib.crc32(snapshot)
        self._body = bytearray()
        self._bytes_left = len(snapshot)
        self._gaps_left = _REPLAYED_GAPS + _REPLAYED_SHARE_OF_HELD * held_events
        self._seconds_left = _REPLAYED_SECONDS_A_GAP * self._gaps_left

    def add(self, given: Input) -> None:
        if isinstance(given, Stamps) and given.times.nbytes > self._bytes_left:
            self.close()
        if self.is_open:
            entry = _entry(given)
            self._body += entry
            self._bytes_left -= len(entry)
            if self._bytes_left < 0:
                self.close()

    def count_learning(self, gaps: int, seconds: float) -> None:
        """Work that a restore would have to do again."""
        self._gaps_left -= gaps
        self._seconds_left -= seconds
        if self._gaps_left < 0 or self._seconds_left < 0:
            self.close()

    def close(self) -> None:
        """From now on only a new snapshot can store the tracker, so no input is kept."""
        self.is_open, self._body = False, bytearray()

    def take_segment(self) -> bytes:
        """The inputs since the last segment."""
        body, self._body = self._body, bytearray()
        self._checksum = zlib.crc32(body, self._checksum)
        self._bytes_left -= _SEGMENT.size
        if self._bytes_left < 0:
            self.close()
        return _SEGMENT.pack(SEGMENT_START, len(body), self._checksum) + body


def read_journal(snapshot: bytes, segments: bytes) -> list[Input]:
    """The inputs, with runs of plain times joined: that is quicker to replay, and changes no result."""
    inputs: list[Input] = []
    times: list[bytes] = []
    body, position = b"".join(_bodies(snapshot, segments)), 0
    while position < len(body):
        letter, number = _ENTRY.unpack_from(body, position)
        start = position + _ENTRY.size
        position = start + (max(number, 0) if letter in b"te" else 0)
        if letter == b"t":
            times.append(body[start:position])
        if times and (letter != b"t" or position >= len(body)):
            inputs.append(Stamps(np.frombuffer(b"".join(times), "<i8").astype(np.int64)))
            times = []
        if letter == b"e":
            inputs.append(_read_stamps(body[start:position]))
        elif letter == b"i":
            inputs.append(number)
        elif letter in b"fr":
            inputs.append("flush" if letter == b"f" else "release")
        elif letter != b"t":
            raise ValueError("it has an entry of an unknown kind")
    return inputs


def _bodies(snapshot: bytes, segments: bytes) -> Iterator[bytes]:
    expected, position = zlib.crc32(snapshot), 0
    while position < len(segments):
        _, length, checksum = _SEGMENT.unpack_from(segments, position)
        start = position + _SEGMENT.size
        position = start + length
        body = segments[start:position]
        if (expected := zlib.crc32(body, expected)) != checksum:
            raise ValueError("a part of it is missing, altered, or belongs to another snapshot")
        yield body


def _entry(given: Input) -> bytes:
    if isinstance(given, str):
        return _ENTRY.pack(b"f" if given == "flush" else b"r", 0)
    if not isinstance(given, Stamps):
        return _ENTRY.pack(b"i", given)
    if given.marks is None and given.breaks is None and given.work is None and given.field == "mark":
        letter, data = b"t", given.times.astype("<i8", copy=False).tobytes()
    else:
        letter, data = b"e", container.pack(encode(given))
    return _ENTRY.pack(letter, len(data)) + data


def _read_stamps(data: bytes) -> Stamps:
    stamps = decode(container.unpack(data), Stamps(np.empty(0, np.int64)), "journal")
    stamps.check_marks(len(stamps.labels))
    return stamps
