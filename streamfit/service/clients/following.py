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
from streamfit.service.clients.reconnecting import ReconnectingSender
from streamfit.service.clients.sender import LastingRefusalError

if TYPE_CHECKING:
    from streamfit.service.clients.kafka_sender import KafkaSender
    from streamfit.service.clients.sender import Sender

Reader = Callable[[Iterator[bytes]], Iterator[tuple[str, Stamps]]]

# Inside the daemon's publishing interval, and too seldom to cost anything.
_POLL_SECONDS = 0.1
# Once asked to stop, it still sends what has been written, unless that takes longer than this.
_STOPPING_SECONDS = 2.0


class Follower:
    """While the daemon is away nothing is read, so the events wait in the file."""

    def __init__(
        self, path: Path, new_sender: Callable[[], "Sender | KafkaSender"], warn: Warn, skip_existing: bool
    ) -> None:
        self.sent: Counter[str] = Counter()
        self.sender = ReconnectingSender(new_sender, warn)
        self._path, self._warn, self._skipping = path, warn, skip_existing
        self._file = GrowingFile(path, log_note(str(path)), self.sender.interrupt)
        self._stop_by: float | None = None
        self._refusal: LastingRefusalError | None = None

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._stop_by = time.monotonic() + _STOPPING_SECONDS

    def run(self, read: Reader) -> None:
        """`read` turns the chunks into events, and must give each chunk's before it asks for the next."""
        with self.sender, self._file:
            with errors_with_name(self._path):
                self._file.look()
            self._warn(f"following {self._path} {self._starting_place()}")
            chunks = self._chunks()
            with errors_with_name(self._path):
                first = next(chunks, None)
            for stream, stamps in () if first is None else read(chain([first], chunks)):
                if len(stamps) and not self._skipping:
                    self._send(stream, stamps)
            if self._refusal:
                raise self._refusal
            self.sender.finish()

    def _starting_place(self) -> str:
        if not self._file.exists:
            return "from its first line, once it exists"
        return "from its present end" if self._skipping else "from its first line"

    def _chunks(self) -> Iterator[bytes]:
        if self._skipping:
            # These lines are read all the same, for their header and the order of their dates.
            yield from self._until_late(self._file.available())
            self._skipping = False
        while self._wait_for_daemon():
            is_last = self._stop_by is not None
            yield from self._until_late(self._file.available())
            if is_last:
                return
            time.sleep(_POLL_SECONDS)

    def _until_late(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        while not self._must_end() and (chunk := next(chunks, None)):
            yield chunk

    def _must_end(self) -> bool:
        return self._refusal is not None or (self._stop_by is not None and time.monotonic() > self._stop_by)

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
        if self._wait_for_daemon() and self.sender.send(stream, stamps):
            self.sent[stream] += len(stamps)
        elif self._refusal is None:
            self._warn(f"{len(stamps):,} events may not have reached the daemon")
