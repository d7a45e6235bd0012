"""The line `AUTH <token>` with which a TCP sender begins. No I/O."""

from streamfit.service.security import MAX_TOKEN_BYTES, matches_token

_AUTH = b"AUTH "


class Authenticator:
    """Checks and removes a first line `AUTH <token>`. With no token set, it is optional and ignored."""

    def __init__(self, token: str | None) -> None:
        self.authenticated = False
        self._token = token
        self._partial_line = b""

    def feed(self, data: bytes) -> bytes | None:
        """The bytes that are events, or None if the sender is refused."""
        if self.authenticated:
            return data
        data, self._partial_line = self._partial_line + data, b""
        if not _AUTH.startswith(data[: len(_AUTH)]):
            self.authenticated = self._token is None
            return data if self.authenticated else None
        line, newline, rest = data.partition(b"\n")
        if len(line) > 2 * MAX_TOKEN_BYTES:
            return None
        if not newline:
            self._partial_line = data
            return b""
        self.authenticated = self._token is None or matches_token(
            line.removeprefix(_AUTH).strip(), self._token
        )
        return rest if self.authenticated else None
