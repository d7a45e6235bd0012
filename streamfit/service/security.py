"""Tokens and TLS contexts, for the daemon and its clients. No message here holds a secret."""

import hashlib
import hmac
import os
import ssl
from collections.abc import Mapping
from ipaddress import ip_address
from pathlib import Path

from streamfit.service.addresses import Address
from streamfit.support.errors import InputError

# Room for any generated token, and little to buffer for a sender that has yet to show one.
MAX_TOKEN_BYTES = 1024
# Allowed for the TLS handshake and the AUTH line, so that clients with no token cannot hold every connection.
HANDSHAKE_SECONDS = 10.0


def checked_token(value: object) -> str:
    token = value.strip() if isinstance(value, str) else ""
    if not 0 < len(token) <= MAX_TOKEN_BYTES or not all("!" <= letter <= "~" for letter in token):
        raise InputError(f"a token is text of 1 to {MAX_TOKEN_BYTES} ASCII characters with no spaces")
    return token


def read_token(path: Path) -> str:
    # The path stays out of the message, in case the token itself was given in its place.
    try:
        return checked_token(path.read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"cannot read the token file: {error.strerror}") from None


def client_token(given: str | None) -> str | None:
    token = given or os.environ.get("STREAMFIT_TOKEN")
    return checked_token(token) if token else None


def matches_token(offered: bytes, token: str) -> bool:
    """Compares digests in constant time, so that not even the length shows."""
    return hmac.compare_digest(hashlib.sha256(offered).digest(), hashlib.sha256(token.encode()).digest())


def exposed_listeners(addresses: Mapping[str, Address], has_token: bool) -> list[str]:
    """The bound listeners that other machines can use without a token. UDP never asks for one."""
    return [
        name
        for name, address in addresses.items()
        if not ip_address(address.host).is_loopback and (name == "udp" or not has_token)
    ]


def server_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise InputError("tls_key needs tls_cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # A sender that closed with TLS tickets unread would reset its connection and lose its last events.
    context.num_tickets = 0
    try:
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError("tls_cert and tls_key must be a PEM certificate and its unencrypted key") from None
    except OSError as error:
        raise InputError(f"cannot read tls_cert or tls_key: {error.strerror}") from None
    return context


def present_instead(listening: ssl.SSLContext, renewed: ssl.SSLContext) -> None:
    """Have new connections show the renewed certificate. The callback runs even if a client names no host."""

    def switch(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = renewed

    listening.sni_callback = switch


def client_context(ca_file: str | Path | None) -> ssl.SSLContext:
    """Trusts the given authority, or else the system's."""
    ca_file = ca_file or os.environ.get("STREAMFIT_CA_FILE") or None
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read certificates from {ca_file}: {error.strerror}") from None
