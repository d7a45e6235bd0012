"""Between files and iterators of their bytes."""

import io
from collections.abc import Iterator
from typing import IO, Any, cast

# Read at a time. A table's layout and its order of dates are judged from the first chunk.
CHUNK_BYTES = 1 << 18


class ChunkReader(io.RawIOBase):
    """A read gives what has arrived and does not wait for more."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def chunks_of(file: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    while chunk := cast(io.BufferedIOBase, file).read1(CHUNK_BYTES):
        yield chunk


def full_chunks(reads: Iterator[bytes]) -> Iterator[bytes]:
    """For data that is all there, so that a layout is not judged from a small first read."""
    held = bytearray()
    for read in reads:
        held += read
        if len(held) >= CHUNK_BYTES:
            yield bytes(held)
            held.clear()
    if held:
        yield bytes(held)
