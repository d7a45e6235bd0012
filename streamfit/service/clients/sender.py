"""Sending events to a daemon over TCP."""

import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.addresses import CONNECT_SECONDS, Address
from streamfit.service.security import client_context, client_token
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.service.clients.kafka_sender import KafkaSender


# Enough for any line of _REFUSALS.
_ANSWER_BYTES = 256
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
    """A blocking connection to a daemon's TCP listener. A busy daemon slows it down."""

    def __init__(self, url: str, *, token: str | None = None, ca_file: str | Path | None = None) -> None:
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

    def __exit__(self, *_: object) -> None:
        if self._socket is not None:
            self._socket.close()

    def ensure_connected(self) -> None:
        """Connect, or raise `ConnectionError` if the daemon has since closed the connection."""
        with self._connection() as connection:
            connection.setblocking(False)
            try:
                answer = connection.recv(_ANSWER_BYTES)
            except (BlockingIOError, ssl.SSLWantReadError):
                return
            finally:
                connection.setblocking(True)
        raise self._refusal(answer, _NOT_A_LISTENER if answer else "closed the connection")

    def send(self, stream: str, stamps: Stamps) -> None:
        data = encode(stream, stamps)
        with self._connection() as connection:
            connection.sendall(data)

    def finish(self) -> None:
        """Return once the daemon has tracked everything sent, which it shows by closing its half."""
        with self._connection() as connection:
            if isinstance(connection, ssl.SSLSocket):
                # SSLSocket.shutdown would drop the TLS session, which is still needed to read the answer.
                socket.socket.shutdown(connection, socket.SHUT_WR)
            else:
                connection.shutdown(socket.SHUT_WR)
            answer = connection.recv(_ANSWER_BYTES)
        if answer:
            raise self._refusal(answer, _NOT_A_LISTENER)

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
            if is_new and self._token:
                connection.sendall(f"AUTH {self._token}\n".encode())
            yield connection
        except OSError as error:
            answer = b""
            with suppress(OSError):
                connection.setblocking(False)
                answer = connection.recv(_ANSWER_BYTES)
            raise self._refusal(answer, "closed the connection before it had read everything") from error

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


def sender_to(url: str, *, token: str | None, ca_file: str | Path | None) -> "Sender | KafkaSender":
    if not url.startswith("kafka://"):
        return Sender(url, token=token, ca_file=ca_file)
    from streamfit.service.clients.kafka_sender import KafkaSender  # aiokafka is slow to load

    return KafkaSender(url, ca_file=ca_file)
