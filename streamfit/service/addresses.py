"""Network addresses as users write them, and sockets bound to them."""

import errno
import socket
from typing import NamedTuple, Self

from streamfit.support.errors import InputError

LOOPBACK = "127.0.0.1"
# How long a client waits for a daemon to accept it: time for a few lost packets to be sent again.
CONNECT_SECONDS = 10.0


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `HOST:PORT` or `[IPv6]:PORT`. A port alone is on loopback."""
        host, _, port = text.strip().rpartition(":")
        if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16) or "/" in host:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, such as {LOOPBACK}:7070")
        return cls(host.strip("[]") or LOOPBACK, int(port))

    @classmethod
    def of(cls, bound: socket.socket) -> Self:
        return cls(*bound.getsockname()[:2])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def bind(listener: str, address: Address) -> socket.socket:
    """A bound socket for the listener `tcp`, `udp` or `http`, or a refusal that says what to change."""
    kind = socket.SOCK_DGRAM if listener == "udp" else socket.SOCK_STREAM
    bound = None
    try:
        # Where a name has both, take IPv4, which the clients use by default.
        family, *_, place = min(socket.getaddrinfo(*address, type=kind), key=lambda found: found[0])
        bound = socket.socket(family, kind)
        if kind == socket.SOCK_STREAM:
            # Not for UDP, where it would let two daemons share a port unnoticed.
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(place)
        if kind == socket.SOCK_STREAM:
            bound.listen()
    except (OSError, UnicodeError) as error:
        if bound is not None:
            bound.close()
        in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        cause = "the port is already in use" if in_use else getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot listen for {listener.upper()} on {address}: {cause}; "
            f"give --{listener} another address, or off"
        ) from None
    bound.setblocking(False)
    return bound
