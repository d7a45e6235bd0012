"""The lines of a text file as they are written, across rotation."""

import math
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
from streamfit.formats.containers.holes import Holes, is_binary
from streamfit.formats.containers.limits import check_line
from streamfit.service.clients.position import Place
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
    place: Place | None = None  # the end of the last whole line
    active_at: float = field(default_factory=time.monotonic)

    def new_bytes(self) -> bytes | None:
        """None if the file no longer holds what was read from it."""
        checked = len(self.last_bytes)
        data = os.pread(self.descriptor, checked + _CHUNK_BYTES, self.offset - checked)
        return data[checked:] if data.startswith(self.last_bytes) else None

    def take_lines(self, data: bytes, holes: Holes) -> bytes:
        """Move past these new bytes, and return the lines that they complete."""
        if end := data.rfind(b"\n") + 1:
            self.place = Place.after((self.last_bytes + data[:end])[-_CHECKED_BYTES:], self.offset + end)
        self.offset, self.active_at = self.offset + len(data), time.monotonic()
        self.last_bytes = (self.last_bytes + data)[-_CHECKED_BYTES:]
        text = holes.removed((self.unfinished + data).decode("latin-1"))
        lines, newline, self.unfinished = text.encode("latin-1").rpartition(b"\n")
        check_line(len(self.unfinished), "a line")
        return lines + newline


class GrowingFile:
    """Reads from the first line on. `on_loss` is called at each place where lines may be missing."""

    def __init__(self, path: Path, warn: Warn, on_loss: Callable[[], None]) -> None:
        self._path, self._warn, self._on_loss = path, warn, on_loss
        self._files: list[_OpenFile] = []  # oldest first
        self._first_line: bytes | None = None
        self._looked_at, self._holes = time.monotonic(), Holes(warn)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._files:
            self._close(self._files[0])
        self._holes.tell()

    @property
    def exists(self) -> bool:
        return bool(self._files)

    @property
    def places(self) -> list[Place]:
        """How far each open file has been given."""
        return [file.place for file in self._files if file.place]

    def reopen(self, places: list[Place]) -> list[Place]:
        """Before the first look, open the files that hold these places. Returns those that were found."""
        found = []
        for place in places:
            if (descriptor := self._open_holder(place, [self._path, *self._siblings()])) is not None:
                self._files.append(_OpenFile(descriptor))
                found.append(place)
        self._looked_at = -math.inf
        return found

    def up_to(self, places: list[Place]) -> Iterator[bytes]:
        """The lines before the places that `reopen` found."""
        for file, place in zip(self._files[: len(places)], places, strict=True):
            while file.offset < place.offset and (data := file.new_bytes()):
                if lines := self._lines(file, data[: place.offset - file.offset]):
                    yield lines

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
        if self._first_line is None and is_binary((file.unfinished + data).decode("latin-1")):
            raise InputError("--follow reads uncompressed text in an 8-bit encoding such as UTF-8")
        lines = file.take_lines(data, self._holes)
        if file.has_lines or not lines:
            return lines
        file.has_lines = True
        first, _, rest = lines.partition(b"\n")
        if self._first_line is None:
            self._first_line = first
        elif first == self._first_line and not _EVENT.search(first):
            return rest  # The reader sees one long file, and has had this header.
        return lines

    def _start_again(self, file: _OpenFile) -> None:
        """After a truncation. What was not yet read may be in a copy, but not what came after the copying."""
        place = self._files.index(file)
        self._warn("it was truncated; reading it from its start, after a break")
        self._files[place] = _OpenFile(file.descriptor, follows_loss=True)
        if (
            copy := self._open_holder(Place.after(file.last_bytes, file.offset), self._siblings())
        ) is not None:
            file.descriptor = copy
            self._files.insert(place, file)

    def _siblings(self) -> list[Path]:
        """The files beside this one that are named like it."""
        with suppress(OSError):
            folder = self._path.parent.iterdir()
            return [path for path in folder if path != self._path and path.name.startswith(self._path.stem)]
        return []

    @staticmethod
    def _open_holder(place: Place, paths: list[Path]) -> int | None:
        for path in paths:
            with suppress(OSError):
                if path.is_file():
                    with path.open("rb") as file:
                        if place.is_in(file.fileno()):
                            return os.dup(file.fileno())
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
