"""A file or standard input, gzipped or not, as bytes or blocks of whole lines, in bounded memory."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.support.errors import InputError

Location = str | os.PathLike[str]
OnProgress = Callable[[float], None]

# Read at a time. A table's layout and its order of dates are judged from the first chunk.
_CHUNK_BYTES = 1 << 18
# Enough for the signature of each format.
_HEAD_BYTES = 12
_GZIP = b"\x1f\x8b"
_UNSUPPORTED_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as a workbook or .npz; save it as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"BZh9": "compressed with bzip2; unpack it first",
}


class TextBlock(NamedTuple):
    first_line: int
    text: str  # whole lines, each ending in "\n"


class Source(NamedTuple):
    """Unpacked bytes, to be read once: either as `chunks` or as `binary`. Both start with `head`."""

    head: bytes
    chunks: Iterator[bytes]

    def binary(self) -> BinaryIO:
        return io.BufferedReader(_ChunkReader(self.chunks), _CHUNK_BYTES)


# A path, a source that is already open, or chunks of bytes, each of which is used as soon as it arrives.
Input = Location | Source | Iterator[bytes]


class _ChunkReader(io.RawIOBase):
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


def display_name(path: Input) -> str:
    if not isinstance(path, str | os.PathLike):
        return "the input"
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def errors_with_name(path: Input) -> Iterator[None]:
    """Put the file's name before whatever goes wrong in reading it."""
    name = display_name(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


@contextmanager
def open_source(path: Input, progress: OnProgress | None = None) -> Iterator[Source]:
    """The bytes as they become available. Progress is the fraction read, and is unknown for a pipe."""
    if isinstance(path, Source):
        yield path
        return
    with ExitStack() as stack:
        if not isinstance(path, str | os.PathLike):
            chunks: Iterator[bytes] = filter(None, path)
        elif path == "-":
            chunks = _chunks(cast(io.BufferedIOBase, sys.stdin.buffer), 0, None)
        else:
            file = stack.enter_context(Path(path).open("rb"))
            chunks = _chunks(file, os.fstat(file.fileno()).st_size, progress)
        source = _with_head(chunks)
        if source.head.startswith(_GZIP):
            source = _with_head(_unpacked(source.chunks))
        for signature, description in _UNSUPPORTED_FORMATS.items():
            if source.head.startswith(signature):
                raise InputError(f"this is {description}")
        yield source


def _chunks(file: io.BufferedIOBase, size: int, progress: OnProgress | None) -> Iterator[bytes]:
    done = 0
    while chunk := file.read1(_CHUNK_BYTES):
        yield chunk
        done += len(chunk)
        if progress and size:
            progress(min(done / size, 1.0))


def _with_head(chunks: Iterator[bytes]) -> Source:
    """Read ahead far enough to detect the format."""
    head = b""
    for chunk in chunks:
        head += chunk
        # A short first line of a live pipe must not wait for the next.
        if len(head) >= _HEAD_BYTES or (head[:1].isdigit() and head.endswith(b"\n") and b"\0" not in head):
            break
    return Source(head, chain([head] if head else [], chunks))


def _unpacked(chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        with gzip.GzipFile(fileobj=cast(BinaryIO, _ChunkReader(chunks))) as file:
            yield from _chunks(file, 0, None)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is damaged or cut short ({error})") from None


def text_blocks(texts: Iterable[str]) -> Iterator[TextBlock]:
    line, partial = 1, ""
    for text in texts:
        whole, newline, partial = (partial + text).rpartition("\n")
        if newline:
            yield TextBlock(line, whole + newline)
            line += whole.count("\n") + 1
        if len(partial) > MAX_LINE_BYTES:
            raise InputError(f"line {line}: the line is over {MAX_LINE_BYTES:,} bytes long")
    if partial:
        yield TextBlock(line, partial + "\n")
