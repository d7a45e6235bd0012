"""Sending through restarts of the daemon: each event at most once, with a break where any may be lost."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.service.clients.sender import LastingRefusalError, Sender

if TYPE_CHECKING:
    from streamfit.service.clients.kafka_sender import KafkaSender

# The wait between attempts doubles from the first to the last.
_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 0.1, 5.0


class ReconnectingSender:
    """No call waits for a daemon that is away. Only a `LastingRefusalError` is raised."""

    def __init__(self, new_sender: Callable[[], "Sender | KafkaSender"], warn: Warn) -> None:
        self._new_sender, self._warn = new_sender, warn
        self._unbroken: set[str] = set()  # streams whose next event follows on from the last one sent
        self._wait = self._retry_at = 0.0

    def __enter__(self) -> Self:
        self._open()
        self.url = self._sender.url
        return self

    def __exit__(self, *failure: object) -> None:
        self._sender.__exit__(*failure)

    def interrupt(self) -> None:
        """Start each stream's next event after a break."""
        self._unbroken.clear()

    def is_connected(self) -> bool:
        """Checks the connection, or tries for a new one if that is due."""
        if time.monotonic() < self._retry_at:
            return False
        try:
            self._sender.ensure_connected()
        except ConnectionError as error:
            self._drop_connection(error)
            return False
        if self._wait:
            self._warn(f"connected to {self.url}")
            self._wait = 0.0
        return True

    def send(self, stream: str, stamps: Stamps) -> bool:
        """False if the connection failed. Some of the events may have arrived, so none is sent again."""
        try:
            self._sender.send(stream, stamps if stream in self._unbroken else stamps.broken_at([0]))
        except ConnectionError as error:
            self._drop_connection(error)
            return False
        self._unbroken.add(stream)
        self._has_sent = True
        return True

    def finish(self) -> None:
        try:
            if self._has_sent:
                self._sender.finish()
        except LastingRefusalError:
            raise
        except ConnectionError as error:
            self._warn(f"{error}; the last events may be lost")

    def _open(self) -> None:
        self._sender, self._has_sent = self._new_sender().__enter__(), False

    def _drop_connection(self, error: ConnectionError) -> None:
        if isinstance(error, LastingRefusalError):
            raise error
        if not self._wait:
            self._warn(f"{error} (trying again until it answers)")
        self.interrupt()
        self._sender.__exit__()
        self._open()
        self._wait = min(2 * self._wait or _FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)
        self._retry_at = time.monotonic() + self._wait
