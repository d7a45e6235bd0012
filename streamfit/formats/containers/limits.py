"""Keeping damaged or endless packed data from filling memory or ending in a traceback."""

import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from streamfit.formats.containers.chunks import CHUNK_BYTES
from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.support.errors import InputError

# Logs shrink 20 to 100 times. One byte repeated shrinks 1,000 times with gzip, and more with the others.
_MAX_RATIO = 500
# This much is harmless whatever its ratio.
_FREE_BYTES = 64 << 20
_MOST_WAITING_BYTES = 4 * _FREE_BYTES


def check_line(size: int, what: str) -> None:
    """The one limit on a line of text, a workbook's row or its cell."""
    if size > MAX_LINE_BYTES:
        raise InputError(f"{what} is over {MAX_LINE_BYTES:,} bytes long")


@dataclass
class Expansion:
    """Holds every layer of unpacking against the bytes of the outermost file."""

    packed_bytes: int = 0

    def counted(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self.packed_bytes += len(chunk)
            yield chunk

    def limited(self, chunks: Iterator[bytes], whole: bool) -> Iterator[bytes]:
        """Data waits while it is beyond the ratio, so that minutes are not spent on what will be refused."""
        size, given, waiting = 0, 0, deque[bytes]()
        for chunk in chunks:
            self.check(size := size + len(chunk))
            # The last chunk read may be mostly still packed. A pipe cannot wait for the next.
            is_within = size <= _MAX_RATIO * (self.packed_bytes - whole * CHUNK_BYTES)
            while waiting and (is_within or size - given > _MOST_WAITING_BYTES):
                yield (earlier := zlib.decompress(waiting.popleft()))
                given += len(earlier)
            if is_within:
                given = size
                yield chunk
            else:
                waiting.append(zlib.compress(chunk, 1))
        yield from map(zlib.decompress, waiting)

    def check(self, size: int) -> None:
        if size > _FREE_BYTES + _MAX_RATIO * self.packed_bytes:
            raise InputError(
                f"it expands to over {_MAX_RATIO} times its size, far more than logs do; "
                "if you trust it, unpack it first"
            )


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """The libraries raise errors of a dozen types on bad data, and document few of them."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the {kind} data is damaged or cut short ({error})") from None


def from_extra(module: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(f'{kind} needs {library}; in the checkout, run: pip install ".[tables]"') from None
