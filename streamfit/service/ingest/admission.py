"""What stands between a TCP connection's bytes and the queue: TLS, then the AUTH line. No I/O."""

import ssl
from contextlib import suppress

from streamfit.service.security import MAX_TOKEN_BYTES, is_token

_AUTH = b"AUTH "


class Tls:
    """Unlike asyncio's TLS, this can stay half open, which a sender's receipt needs."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self.finished = False
        self._incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self.outgoing, server_side=True)

    def decrypt(self, data: bytes) -> bytes:
        self._incoming.write(data)
        pieces = []
        with suppress(ssl.SSLWantReadError):
            while piece := self._session.read(1 << 14):
                pieces.append(piece)
            self.finished = True
        return b"".join(pieces)

    def farewell(self, message: bytes) -> bytes:
        with suppress(ssl.SSLError):
            if message:
                self._session.write(message)
            self._session.unwrap()
        return self.outgoing.read()


class Gate:
    """Takes off a first line `AUTH <token>`. Where no token is set, the line is optional and ignored."""

    def __init__(self, token: str | None) -> None:
        self.is_open = False
        self._token = token
        self._held = b""

    def admit(self, data: bytes) -> bytes | None:
        """The bytes that are events, or None if the sender is refused."""
        if self.is_open:
            return data
        data, self._held = self._held + data, b""
        if not _AUTH.startswith(data[: len(_AUTH)]):
            self.is_open = self._token is None
            return data if self.is_open else None
        line, newline, rest = data.partition(b"\n")
        if len(line) > 2 * MAX_TOKEN_BYTES:
            return None
        if not newline:
            self._held = data
            return b""
        self.is_open = self._token is None or is_token(line.removeprefix(_AUTH).strip(), self._token)
        return rest if self.is_open else None
