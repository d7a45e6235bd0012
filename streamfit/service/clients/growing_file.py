"""The lines of a text file as they are written, across rotation."""

import os
import re
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from streamfit.formats.charsets import Warn
from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.support.errors import InputError

_CHUNK_BYTES = 1 << 18
# The last bytes read are checked at each read, since a truncated file may already have grown again.
_CHECKED_BYTES = 1024
# A renamed file is read until it has been quiet this long: a server's workers reopen their log one by one.
_LINGER_SECONDS = 60.0
# After so long without a look, the file may have been rotated more than once.
_UNWATCHED_SECONDS = 5.0
# A line with a time in it, or with no letters, is no header.
_EVENT = re.compile(rb"\d\d:\d\d|\d{5}|^[\d\s.+-]|^\{")


@dataclass
class _OpenFile:
    descriptor: int
    follows_loss: bool = False
    offset: int = 0
    last_bytes: bytes = b""
    unfinished: bytes = b""  # a line that has no newline yet
    has_lines: bool = False
    active_at: float = field(default_factory=time.monotonic)

    def new_bytes(self) -> bytes | None:
        """None if the file no longer holds what was read from it."""
        checked = len(self.last_bytes)
        data = os.pread(self.descriptor, checked + _CHUNK_BYTES, self.offset - checked)
        return data[checked:] if data.startswith(self.last_bytes) else None

    def take_lines(self, data: bytes) -> bytes:
        """Move past these new bytes, and return the lines that they complete."""
        self.offset, self.active_at = self.offset + len(data), time.monotonic()
        self.last_bytes = (self.last_bytes + data)[-_CHECKED_BYTES:]
        # A writer that keeps its place in a truncated file leaves zeros before it.
        data = self.unfinished + data if self.has_lines else (self.unfinished + data).lstrip(b"\0")
        lines, newline, self.unfinished = data.rpartition(b"\n")
        if len(self.unfinished) > MAX_LINE_BYTES:
            raise InputError(f"a line is over {MAX_LINE_BYTES:,} bytes long")
        return lines + newline


class GrowingFile:
    """Reads from the first line on. `on_loss` is called at each place where lines may be missing."""

    def __init__(self, path: Path, warn: Warn, on_loss: Callable[[], None]) -> None:
        self._path, self._warn, self._on_loss = path, warn, on_loss
        self._files: list[_OpenFile] = []  # oldest first
        self._first_line: bytes | None = None
        self._looked_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._files:
            self._close(self._files[0])

    @property
    def exists(self) -> bool:
        return bool(self._files)

    def look(self) -> None:
        """Open the file that now has the name, so that it can be read even if it is rotated in turn."""
        now = time.monotonic()
        was_unwatched, self._looked_at = now - self._looked_at > _UNWATCHED_SECONDS, now
        try:
            status = self._path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError("only a regular file can be followed; a pipe needs no --follow")
            if not any(os.path.samestat(status, os.fstat(file.descriptor)) for file in self._files):
                opened = _OpenFile(os.open(self._path, os.O_RDONLY), was_unwatched)
                if self._files:
                    self._files[-1].active_at = now
                    self._warn("it was rotated; reading the rest of the old file, then the new one")
                self._files.append(opened)
        except FileNotFoundError:
            pass
        except PermissionError:
            # A rotation may set the new file's owner a moment after making it.
            if not self._files or now - self._files[-1].active_at > _LINGER_SECONDS:
                raise

    def available(self) -> Iterator[bytes]:
        """Chunks of whole lines, until there are no more for now."""
        while True:
            self.look()
            # The newest is read first and given last, so that no line overtakes one of an older file.
            reads = [(file, file.new_bytes()) for file in reversed(self._files)]
            file, data = next((read for read in reversed(reads) if read[1] != b""), (None, None))
            if file is None:
                self._close_quiet_files()
                return
            if data is None:
                self._start_again(file)
            elif lines := self._lines(file, data):
                yield lines

    def _lines(self, file: _OpenFile, data: bytes) -> bytes:
        if file.follows_loss:
            file.follows_loss = False
            self._on_loss()
        lines = file.take_lines(data)
        if file.has_lines or not lines:
            return lines
        file.has_lines = True
        first, _, rest = lines.partition(b"\n")
        if self._first_line is None:
            if b"\0" in first:
                raise InputError("--follow reads uncompressed text in an 8-bit encoding such as UTF-8")
            self._first_line = first
        elif first == self._first_line and not _EVENT.search(first):
            return rest  # The reader sees one long file, and has had this header.
        return lines

    def _start_again(self, file: _OpenFile) -> None:
        """After a truncation. What was not yet read may be in a copy, but not what came after the copying."""
        place = self._files.index(file)
        self._warn("it was truncated; reading it from its start, after a break")
        self._files[place] = _OpenFile(file.descriptor, follows_loss=True)
        if (copy := self._copy_of(file)) is not None:
            file.descriptor = copy
            self._files.insert(place, file)

    def _copy_of(self, file: _OpenFile) -> int | None:
        """A file beside this one, named like it, that holds the last bytes read in the same place."""
        with suppress(OSError):
            for path in self._path.parent.iterdir():
                if path != self._path and path.name.startswith(self._path.stem) and path.is_file():
                    with suppress(OSError), path.open("rb") as copy:
                        copy.seek(file.offset - len(file.last_bytes))
                        if copy.read(len(file.last_bytes)) == file.last_bytes:
                            return os.dup(copy.fileno())
        return None

    def _close_quiet_files(self) -> None:
        for file, successor in zip(self._files[:-1], self._files[1:], strict=True):
            if successor.offset and time.monotonic() - file.active_at > _LINGER_SECONDS:
                self._close(file)

    def _close(self, file: _OpenFile) -> None:
        if file.unfinished:
            self._warn("a last line with no newline was left out, since it may be half written")
        self._files.remove(file)
        os.close(file.descriptor)
