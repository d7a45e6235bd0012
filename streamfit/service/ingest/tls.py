"""The server's side of TLS for one TCP connection. No I/O."""

import ssl
from contextlib import suppress

_MAX_RECORD_BYTES = 1 << 14  # set by TLS


class TlsSession:
    """Unlike asyncio's TLS, this can stay open after the sender has closed its half.

    The daemon needs that, since it acknowledges a sender's events by closing its own half afterwards.
    """

    def __init__(self, context: ssl.SSLContext) -> None:
        self.finished = False  # whether the sender has closed its half
        self._incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self.outgoing, server_side=True)

    def decrypt(self, data: bytes) -> bytes:
        self._incoming.write(data)
        chunks = []
        with suppress(ssl.SSLWantReadError):
            while chunk := self._session.read(_MAX_RECORD_BYTES):
                chunks.append(chunk)
            self.finished = True
        return b"".join(chunks)

    def encrypt(self, data: bytes) -> bytes:
        with suppress(ssl.SSLError):
            self._session.write(data)
        return self.outgoing.read()

    def close(self, message: bytes) -> bytes:
        """The last bytes to send: the message, if any, and TLS's close_notify."""
        with suppress(ssl.SSLError):
            if message:
                self._session.write(message)
            self._session.unwrap()
        return self.outgoing.read()
