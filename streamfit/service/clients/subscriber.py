"""Following a daemon's updates."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from contextlib import aclosing
from pathlib import Path

import aiohttp
import orjson
from yarl import URL

from streamfit.service.addresses import CONNECT_SECONDS
from streamfit.service.security import client_context, client_token
from streamfit.support.errors import InputError
from streamfit.tracking.update import Update

DEFAULT_URL = "http://127.0.0.1:7071"
_ROUTE = "/v1/updates"
# No limit on the whole. A daemon sends heartbeats, so a long silence means a connection that died unseen.
_TIMEOUT = aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS, sock_read=120)
# The wait between attempts doubles from the first to the last: quick after a restart, quiet in an outage.
_FIRST_RECONNECT_SECONDS, _LAST_RECONNECT_SECONDS = 0.1, 5.0
# Bounds the memory that dropping repeats takes. The stream heard from longest ago is forgotten first.
_REMEMBERED_STREAMS = 1_000_000
_ADVICE = {
    401: "it needs the right token, as in STREAMFIT_TOKEN",
    503: "it has too many subscribers or connections",
}


async def subscribe(
    url: str = DEFAULT_URL,
    stream: str | None = None,
    *,
    token: str | None = None,
    ca_file: str | Path | None = None,
    reconnect: bool = True,
) -> AsyncGenerator[Update, None]:
    """Yield the daemon's current models, then each update that it publishes.

    Args:
        url: The daemon's HTTP address. With `kafka://HOST:PORT[/TOPIC]` it follows the models topic instead,
            and so every daemon of a group.
        stream: The one stream to follow. The default is all of them.
        token: The daemon's token. The default is STREAMFIT_TOKEN.
        ca_file: A PEM file of the authority to trust for TLS. The default is STREAMFIT_CA_FILE, or else the
            system's authorities.
        reconnect: Whether to reconnect, for as long as it takes, when the connection ends. Versions already
            given are dropped. If false, the subscription ends when the daemon stops.

    Raises:
        ConnectionError: The first connection fails; or a later one breaks, and `reconnect` is false.
        InputError: The address, the token or the CA file cannot be used.

    Example:
        >>> async def print_rates():
        ...     async for update in subscribe("http://127.0.0.1:7071", stream="lan"):
        ...         print(update.events, update.summary["rate"])

        With `streamfit serve` running, `asyncio.run(print_rates())` prints a line for each update.
    """
    versions: dict[str, tuple[float, int]] = {}
    connected, delay = False, _FIRST_RECONNECT_SECONDS
    while True:
        try:
            async with aclosing(_follow(url, stream, token, ca_file)) as updates:
                async for update in updates:
                    connected, delay = True, _FIRST_RECONNECT_SECONDS
                    if update is not None and _is_new_version(update, versions):
                        yield update
            cause = "the daemon has stopped"
        except ConnectionError as error:
            if not (connected and reconnect):
                raise
            cause = str(error)
        if not reconnect:
            return
        if delay == _FIRST_RECONNECT_SECONDS:
            logging.getLogger("streamfit").warning("%s; reconnecting", cause)
        await asyncio.sleep(delay)
        delay = min(2 * delay, _LAST_RECONNECT_SECONDS)


def _is_new_version(update: Update, versions: dict[str, tuple[float, int]]) -> bool:
    started, events = versions.pop(update.stream, (update.started, -1))
    is_new = started != update.started or update.events > events
    versions[update.stream] = (update.started, update.events if is_new else events)
    if len(versions) > _REMEMBERED_STREAMS:
        del versions[next(iter(versions))]
    return is_new


def _follow(
    url: str, stream: str | None, token: str | None, ca_file: str | Path | None
) -> AsyncGenerator[Update | None, None]:
    """One connection's updates. None says only that the connection is made."""
    if url.startswith("kafka://"):
        from streamfit.service.clients.kafka_subscriber import follow_models  # aiokafka is slow to load

        return follow_models(url, stream, ca_file)
    return _follow_daemon(url, stream, token, ca_file)


async def _follow_daemon(
    url: str, stream: str | None, token: str | None, ca_file: str | Path | None
) -> AsyncGenerator[Update | None, None]:
    target = _updates_url(url, stream)
    token = client_token(token)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    tls = client_context(ca_file) if target.scheme == "https" else None
    try:
        async with (
            aiohttp.ClientSession(timeout=_TIMEOUT) as session,
            session.get(target, headers=headers, ssl=tls or True) as response,
        ):
            if response.status != 200 or response.content_type != "text/event-stream":
                raise ConnectionError(
                    f"{target.origin()} sent no updates (status {response.status}); "
                    + _ADVICE.get(response.status, "is it the daemon's HTTP address?")
                )
            yield None
            async for line in _lines(response.content.iter_any()):
                if line.startswith(b"data:"):
                    yield Update.from_document(orjson.loads(line.removeprefix(b"data:")))
    except aiohttp.ClientSSLError as error:
        raise ConnectionError(
            f"TLS with {target.origin()} failed; does the daemon use TLS, and does the CA file vouch for it?"
        ) from error
    except (aiohttp.ClientConnectorError, TimeoutError) as error:
        raise ConnectionError(
            f"no daemon answers at {target.origin()}; is `streamfit serve` running?"
        ) from error
    except aiohttp.ClientError as error:
        raise ConnectionError(f"the connection to {target.origin()} broke") from error


def _updates_url(url: str, stream: str | None) -> URL:
    try:
        base = URL(url if "://" in url else f"http://{url}")
    except ValueError:
        base = URL()
    if base.scheme not in ("http", "https") or not base.host:
        raise InputError(f"{url!r} is not a daemon's HTTP address, such as {DEFAULT_URL}")
    target = base.with_path(base.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE).with_query(base.query)
    return target if stream is None else target.update_query(stream=stream)


async def _lines(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    # aiohttp's own line reader has a limit that a large model's update passes.
    rest = b""
    async for chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            yield line
