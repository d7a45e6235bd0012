"""Sending a file's events as they are written, until asked to stop."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn, log_note
from streamfit.formats.source import errors_with_name
from streamfit.service.clients.growing_file import GrowingFile
from streamfit.service.clients.position import Position
from streamfit.service.clients.reconnecting import ReconnectingSender
from streamfit.service.clients.sender import LastingRefusalError
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.service.clients.kafka_sender import KafkaSender
    from streamfit.service.clients.sender import Sender

Reader = Callable[[Iterator[bytes]], Iterator[tuple[str, Stamps]]]

# Inside the daemon's publishing interval, and too seldom to cost anything.
_POLL_SECONDS = 0.1
# Once asked to stop, it still sends what has been written, unless that takes longer than this.
_STOPPING_SECONDS = 2.0


class Follower:
    """While the daemon is away nothing is read, so the events wait in the file.

    Once it must stop sending, it reads the rest of the file only to count it in `unsent`.
    """

    def __init__(
        self,
        path: Path,
        new_sender: Callable[[], "Sender | KafkaSender"],
        warn: Warn,
        skip_existing: bool,
        position_file: Path | None = None,
    ) -> None:
        self.sent, self.unsent = Counter[str](), 0
        self.sender = ReconnectingSender(new_sender, warn)
        saved = Position.load(position_file) if position_file else None
        self.position, self._position_file = saved or Position(), position_file
        self._path, self._warn = path, warn
        self._is_resumed, self._skip_existing = saved is not None, skip_existing and saved is None
        self._is_skipping = self._has_stopped = False
        self._since_places = Counter[str]()  # events read beyond the position's places
        self._file = GrowingFile(path, log_note(str(path)), self.sender.interrupt)
        self._stop_by: float | None = None
        self._refusal: LastingRefusalError | None = None
        self._save_error: OSError | None = None

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._stop_by = time.monotonic() + _STOPPING_SECONDS

    def run(self, read: Reader) -> None:
        """`read` turns the chunks into events, and must give each chunk's before it asks for the next."""
        with self.sender, self._file:
            with errors_with_name(self._path):
                self._reopen()
                self._file.look()
            self._warn(f"following {self._path} {self._starting_place()}")
            chunks = self._chunks()
            with errors_with_name(self._path):
                first = next(chunks, None)
            for stream, stamps in () if first is None else read(chain([first], chunks)):
                if len(stamps) and not self._is_skipping:
                    self._send(stream, stamps)
            self._save()
            if self._refusal:
                raise self._refusal
            self.sender.finish()
        if error := self._save_error:
            raise InputError(f"cannot write {self._position_file}: {error.strerror or error}")

    def _reopen(self) -> None:
        if self._is_resumed and (found := self._file.reopen(self.position.places)) != self.position.places:
            self._warn("a file that was being read is gone or packed, so any later lines of it are not sent")
            self.position = Position(found)

    def _starting_place(self) -> str:
        if not self._file.exists:
            return "from its first line, once it exists"
        if self.position != Position():
            return "from where it stopped"
        return "from its present end" if self._skip_existing else "from its first line"

    def _chunks(self) -> Iterator[bytes]:
        # Skipped lines are read all the same, for their header and the order of their dates.
        self._is_skipping = True
        yield from self._file.available() if self._skip_existing else self._file.up_to(self.position.places)
        self._is_skipping, self.position.places = False, self._file.places
        self._save()
        while not self._has_failed:
            self._has_stopped |= not self._wait_for_daemon()
            is_last = self._stop_by is not None
            chunks = self._file.available()
            while not self._has_failed and (chunk := next(chunks, None)):
                self._has_stopped |= self._stop_by is not None and time.monotonic() > self._stop_by
                yield chunk
                self._advance()
            if is_last:
                return
            time.sleep(_POLL_SECONDS)

    @property
    def _has_failed(self) -> bool:
        return bool(self._refusal or self._save_error)

    def _advance(self) -> None:
        """Move the position past a chunk, unless the reader still holds it back to tell its format."""
        if self._since_places and self._since_places == self.position.beyond and not self.unsent:
            self.position, self._since_places = Position(self._file.places), Counter()
            self._save()

    def _save(self) -> None:
        try:
            if self._position_file:
                self.position.save(self._position_file)
        except OSError as error:
            self._save_error = error

    def _wait_for_daemon(self) -> bool:
        """False if it is time to end instead."""
        try:
            while self._refusal is None and not self.sender.is_connected():
                if self._stop_by is not None:
                    return False
                self._file.look()
                time.sleep(_POLL_SECONDS)
        except LastingRefusalError as error:
            self._refusal = error  # Raised inside the reader, it would pass for a fault of the file.
        return self._refusal is None

    def _send(self, stream: str, stamps: Stamps) -> None:
        sent_before = self.position.beyond[stream] - self._since_places[stream]
        self._since_places[stream] += len(stamps)
        if not len(stamps := stamps[max(sent_before, 0) :]):
            return
        self._has_stopped = self._has_stopped or not self._wait_for_daemon()
        if self._has_stopped:
            if not self.unsent:
                self._save()  # now, since a second signal may cut the counting short
            self.unsent += len(stamps)
            return
        self.position.beyond[stream] += len(stamps)
        if self.sender.send(stream, stamps):
            self.sent[stream] += len(stamps)
        else:
            self._warn(f"{len(stamps):,} events may not have reached the daemon")
