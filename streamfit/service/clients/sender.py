"""Sending events to a daemon over TCP."""

import json
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.declarations import Declaration
from streamfit.formats.wire.protocol import REPORT_REQUEST
from streamfit.formats.wire.writer import encode, encode_dated
from streamfit.service.addresses import CONNECT_SECONDS, Address
from streamfit.service.clients.receipt import Receipt
from streamfit.service.security import client_context, client_token
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.service.clients.kafka_sender import KafkaSender


_READ_BYTES = 1 << 16
# A daemon that reports says so at once. Until it has, times go out as dates, which suit every daemon.
_GREETING_SECONDS = 0.5
_BUSY = b"ERROR too_many_connections"
_REFUSALS = {
    b"ERROR unauthorized": "needs the right token, as in STREAMFIT_TOKEN",
    _BUSY: "has too many connections",
    b"ERROR tls_failed": "uses TLS; give its address as tls://HOST:PORT",
}


_NOT_A_LISTENER = "is not a daemon's TCP listener; is it the HTTP address?"


class LastingRefusalError(ConnectionError):
    """Trying again would not help: the address, the token or the certificates are wrong."""


class Sender:
    """A blocking connection to a daemon's TCP listener. A busy daemon slows it down.

    The daemon's reports are added to `receipt`. Counts are sent as increases.
    """

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        ca_file: str | Path | None = None,
        receipt: Receipt | None = None,
    ) -> None:
        self.receipt = receipt or Receipt()
        self._unread = bytearray()
        self._is_greeted = self._has_final_report = False
        self._unreported = 0  # events
        scheme, _, place = url.rpartition("://")
        if scheme not in ("", "tcp", "tls"):
            raise InputError(
                f"cannot send to {url!r}; give the address as tcp://, tls:// or kafka://HOST:PORT"
            )
        self._address = Address.parse(place.rstrip("/"))
        self._socket: socket.socket | None = None
        self._token = client_token(token)
        self._tls = client_context(ca_file) if scheme == "tls" else None
        self.url = f"{scheme or 'tcp'}://{self._address}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._socket is not None:
            with suppress(OSError):
                # Closing on an unread report resets the connection, which may lose events on their way.
                if any(isinstance(part, InputError) for part in failure):
                    self.finish()
                else:
                    self._read_available(self._socket)
            self._socket.close()

    def ensure_connected(self) -> None:
        """Connect, or raise `ConnectionError` if the daemon has since closed the connection."""
        with self._connection() as connection:
            is_open = self._read_available(connection)
        if not is_open:
            raise self._refusal(
                bytes(self._unread), _NOT_A_LISTENER if self._unread else "closed the connection"
            )

    def send(self, stream: str, stamps: Stamps) -> None:
        data = encode(stream, stamps)
        with self._connection() as connection:
            if not self._read_available(connection):
                raise BrokenPipeError
            if not self._is_greeted:
                data = encode_dated(stream, stamps)
            self._unreported += len(stamps)
            self.receipt.sent += len(stamps)
            connection.sendall(data)

    def finish(self) -> None:
        """Return once the daemon has tracked everything sent, which it shows by closing its half."""
        with self._connection() as connection:
            if isinstance(connection, ssl.SSLSocket):
                # SSLSocket.shutdown would drop the TLS session, which is still needed to read the answer.
                socket.socket.shutdown(connection, socket.SHUT_WR)
            else:
                connection.shutdown(socket.SHUT_WR)
            while self._read(connection):
                pass
            if self._is_greeted and not self._has_final_report:
                raise BrokenPipeError
        if self._unread:
            raise self._refusal(bytes(self._unread), _NOT_A_LISTENER)

    def _read_available(self, connection: socket.socket, wait: float = 0.0) -> bool:
        """As `_read`, until nothing more is there. It waits so long for the greeting."""
        try:
            while True:
                connection.settimeout(0.0 if self._is_greeted else wait)
                if not self._read(connection):
                    return False
        except (BlockingIOError, ssl.SSLWantReadError, TimeoutError):
            self.receipt.tell_news()
            return True
        finally:
            connection.settimeout(None)

    def _read(self, connection: socket.socket) -> bool:
        """Take in reports. False at the end, or at anything else, which is left in `_unread`."""
        data = connection.recv(_READ_BYTES)
        self._unread += data
        while self._unread.startswith(b"{") and (end := self._unread.find(b"\n") + 1):
            try:
                self._take(json.loads(self._unread[:end]))
            except (ValueError, KeyError, TypeError):
                return False
            del self._unread[:end]
        return bool(data) and (not self._unread or self._unread.startswith(b"{"))

    def _take(self, document: dict[str, Any]) -> None:
        if "protocol" in document:
            self._is_greeted = self.receipt.is_reported = True
            return
        self._unreported -= self.receipt.add(document)
        if document["final"]:
            self._has_final_report = True
            self.receipt.add_unreadable(self._unreported)

    def _refusal(self, answer: bytes, otherwise: str) -> ConnectionError:
        cause = next((cause for line, cause in _REFUSALS.items() if line in answer), otherwise)
        kind = LastingRefusalError if answer and _BUSY not in answer else ConnectionError
        return kind(f"{self.url} {cause}")

    @contextmanager
    def _connection(self) -> Iterator[socket.socket]:
        # Made on first use, so that a bad file is reported whether or not a daemon is there.
        is_new = self._socket is None
        connection = self._socket = self._socket or self._connect()
        try:
            if is_new:
                login = f"AUTH {self._token}\n".encode() if self._token else b""
                connection.sendall(login + REPORT_REQUEST + b"\n" + Declaration("s", increases=True).line())
                self._read_available(connection, _GREETING_SECONDS)
            yield connection
        except OSError as error:
            with suppress(OSError):
                self._read_available(connection)
            answer = b"" if self._is_greeted else bytes(self._unread)
            cause = _NOT_A_LISTENER if answer else "closed the connection before it had read everything"
            raise self._refusal(answer, cause) from error

    def _connect(self) -> socket.socket:
        try:
            connection = socket.create_connection(self._address, CONNECT_SECONDS)
        except OSError as error:
            cause = error.strerror or error
            raise ConnectionError(
                f"no daemon answers at {self.url} ({cause}); is `streamfit serve` running?"
            ) from error
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls:
            try:
                connection = self._tls.wrap_socket(
                    connection, server_hostname=self._address.host, suppress_ragged_eofs=False
                )
            except OSError as error:
                is_lasting = isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError)
                raise (LastingRefusalError if is_lasting else ConnectionError)(
                    f"TLS with {self.url} failed ({error.strerror or error}); "
                    "does the daemon use TLS, and does the CA file vouch for it?"
                ) from error
        connection.settimeout(None)
        return connection


def sender_to(
    url: str,
    *,
    token: str | None,
    ca_file: str | Path | None,
    receipt: Receipt,
) -> "Sender | KafkaSender":
    if not url.startswith("kafka://"):
        return Sender(url, token=token, ca_file=ca_file, receipt=receipt)
    from streamfit.service.clients.kafka_sender import KafkaSender  # aiokafka is slow to load

    return KafkaSender(url, ca_file=ca_file)
