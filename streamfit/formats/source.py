"""A file or standard input as blocks of whole UTF-8 lines, in bounded memory."""

import codecs
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, cast

from streamfit.errors import InputError
from streamfit.formats.encoding import MAX_LINE_BYTES

Location = str | os.PathLike[str]
OnProgress = Callable[[float], None]

_CHUNK_BYTES = 1 << 18


class Block(NamedTuple):
    first_line: int
    text: str  # whole lines, each ending in "\n"


@contextmanager
def naming(path: Location) -> Iterator[None]:
    """Put the file's name before whatever goes wrong in reading it."""
    name = "standard input" if path == "-" else os.fspath(path)
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def read_chunks(path: Location, on_progress: OnProgress | None = None) -> Iterator[bytes]:
    """The bytes as they become available. Progress is the share read, and is unknown for a pipe."""
    if path == "-":
        yield from _chunks(cast(io.BufferedIOBase, sys.stdin.buffer), 0, None)
    else:
        with Path(path).open("rb") as file:
            yield from _chunks(file, os.fstat(file.fileno()).st_size, on_progress)


def _chunks(file: io.BufferedIOBase, size: int, on_progress: OnProgress | None) -> Iterator[bytes]:
    done = 0
    while chunk := file.read1(_CHUNK_BYTES):
        yield chunk
        done += len(chunk)
        if on_progress and size:
            on_progress(min(done / size, 1.0))


def text_blocks(chunks: Iterable[bytes]) -> Iterator[Block]:
    line, partial = 1, ""
    for text in _decoded(chunks):
        whole, newline, partial = (partial + text).rpartition("\n")
        if newline:
            yield Block(line, whole + newline)
            line += whole.count("\n") + 1
        if len(partial) > MAX_LINE_BYTES:
            raise InputError(f"line {line}: the line is over {MAX_LINE_BYTES:,} bytes long")
    if partial:
        yield Block(line, partial + "\n")


def _decoded(chunks: Iterable[bytes]) -> Iterator[str]:
    """Text without a byte-order mark, with every kind of line end as "\\n"."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder("utf-8-sig")(), translate=True)
    line = 1
    try:
        for chunk in chunks:
            if b"\0" in chunk:
                raise InputError("this is not UTF-8 text; it may be compressed, binary or UTF-16")
            text = decoder.decode(chunk)
            line += text.count("\n")
            yield text
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        raise InputError(f"line {line}: this is not UTF-8 text; save the file as UTF-8") from None
