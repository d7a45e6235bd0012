"""A file or standard input, unpacked, as bytes or blocks of whole lines, in bounded memory."""

import io
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, BinaryIO, NamedTuple

from streamfit.formats.charsets import BINARY, Warn, log_note
from streamfit.formats.containers.archives import is_zip, unzipped
from streamfit.formats.containers.chunks import CHUNK_BYTES, ChunkReader, chunks_of, full_chunks
from streamfit.formats.containers.compression import compression_of, decompressed
from streamfit.formats.containers.holes import Holes, is_binary
from streamfit.formats.containers.limits import Expansion, check_line
from streamfit.formats.containers.parquet import is_parquet, parquet_as_text
from streamfit.support.errors import InputError

Location = str | os.PathLike[str]
OnProgress = Callable[[float], None]

# Enough for the signature of each format.
_HEAD_BYTES = 12
# As in a zip of a gzipped file, gzipped again. An archive can be made to hold itself.
_MAX_LAYERS = 4
# Text in UTF-32 can start with three zero bytes, but not with four.
_HOLE = bytes(4)
# A device can give zero bytes without end. A file's own size bounds its hole.
_MAX_PIPED_HOLE = 1 << 30
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


class TextBlock(NamedTuple):
    first_line: int
    text: str  # whole lines, each ending in "\n"


class Source(NamedTuple):
    """Unpacked bytes, to be read once: either as `chunks` or as `binary`. Both start with `head`."""

    head: bytes
    chunks: Iterator[bytes]

    def binary(self) -> BinaryIO:
        return io.BufferedReader(ChunkReader(self.chunks), CHUNK_BYTES)


# A path, a source that is already open, or chunks of bytes, each of which is used as soon as it arrives.
Input = Location | Source | Iterator[bytes]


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


def is_whole(path: Input) -> bool:
    """Whether all of it is there already, unlike a pipe, which may never end."""
    if not isinstance(path, str | os.PathLike):
        return False
    try:
        return stat.S_ISREG((os.fstat(sys.stdin.fileno()) if path == "-" else Path(path).stat()).st_mode)
    except (OSError, ValueError):
        return False


@contextmanager
def open_source(
    path: Input, progress: OnProgress | None = None, warn: Warn | None = None
) -> Iterator[Source]:
    """The bytes as they become available. Progress is the fraction read, and is unknown for a pipe."""
    if isinstance(path, Source):
        yield path
        return
    warn, expansion, whole = warn or log_note(display_name(path)), Expansion(), is_whole(path)

    def advance(fraction: float) -> None:
        if progress:
            progress(min(fraction, 1.0))

    with ExitStack() as stack:
        file: IO[bytes] | None = None
        if isinstance(path, str | os.PathLike):
            file = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            size = os.fstat(file.fileno()).st_size if whole else 0
            chunks = _reported(chunks_of(file), size, advance)
        else:
            chunks, size = filter(None, path), 0
        source = _with_head(expansion.counted(chunks))
        for layer in range(_MAX_LAYERS + 1):
            if compression := compression_of(source.head):
                chunks = decompressed(compression, source.chunks)
            elif is_zip(source.head) or is_parquet(source.head):
                # Both have their index at the end.
                if layer or not whole or file is None:
                    file = stack.enter_context(tempfile.TemporaryFile())
                    file.writelines(source.chunks)
                else:
                    expansion.packed_bytes = size
                is_archive, whole = is_zip(source.head), True
                chunks = (
                    unzipped(file, expansion, advance, warn)
                    if is_archive
                    else parquet_as_text(file, expansion, advance)
                )
            else:
                break
            source = _with_head(expansion.limited(full_chunks(chunks) if whole else chunks, whole))
        else:
            raise InputError(f"it is packed over {_MAX_LAYERS} times, one inside another")
        if source.head.startswith(_OLD_OFFICE):
            raise InputError("this is an Office document of the old kind, or has a password; save it as CSV")
        yield _after_hole(source.chunks, whole, warn) if source.head.startswith(_HOLE) else source


def _reported(chunks: Iterator[bytes], size: int, progress: OnProgress) -> Iterator[bytes]:
    done = 0
    for chunk in chunks:
        yield chunk
        done += len(chunk)
        if size:
            progress(done / size)


def _after_hole(chunks: Iterator[bytes], whole: bool, warn: Warn) -> Source:
    """A program that writes on at its old place in a truncated log leaves zero bytes before its lines."""
    skipped = 0
    for chunk in chunks:
        rest = b"" if chunk == bytes(len(chunk)) else chunk.lstrip(b"\0")
        skipped += len(chunk) - len(rest)
        if is_binary(rest.decode("latin-1")) or (skipped > _MAX_PIPED_HOLE and not whole):
            break
        if rest:
            warn(f"{skipped:,} NUL bytes at its start, as copy-truncate rotation leaves, were passed over")
            chunks = chain([rest], chunks)
            return _with_head(full_chunks(chunks) if whole else chunks)
    raise InputError(BINARY)


def _with_head(chunks: Iterator[bytes]) -> Source:
    """Read ahead far enough to detect the format."""
    head = b""
    for chunk in chunks:
        head += chunk
        # A short first line of a live pipe must not wait for the next.
        if len(head) >= _HEAD_BYTES or (head[:1].isdigit() and head.endswith(b"\n") and b"\0" not in head):
            break
    return Source(head, chain([head] if head else [], chunks))


def text_blocks(texts: Iterable[str], warn: Warn = lambda _: None) -> Iterator[TextBlock]:
    line, partial, holes = 1, "", Holes(warn)
    for text in texts:
        whole, newline, partial = holes.removed(partial + text).rpartition("\n")
        if newline:
            yield TextBlock(line, whole + newline)
            line += whole.count("\n") + 1
        check_line(len(partial), f"line {line}: the line")
    holes.tell()
    if partial:
        yield TextBlock(line, partial + "\n")
