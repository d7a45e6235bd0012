"""Following a daemon's updates."""

from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from contextlib import aclosing
from pathlib import Path

import aiohttp
import orjson
from yarl import URL

from streamfit.errors import InputError
from streamfit.service.security import client_context, client_token
from streamfit.tracking.update import Update

DEFAULT_URL = "http://127.0.0.1:7071"
_ROUTE = "/v1/updates"
# No limit on the whole: a subscription lasts as long as the daemon.
_TIMEOUT = aiohttp.ClientTimeout(total=None, connect=10)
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
) -> AsyncGenerator[Update, None]:
    """Yield the daemon's current models, then each update that it publishes, until it stops.

        async for update in streamfit.subscribe("http://127.0.0.1:7071", stream="lan"):
            print(update.events, update.model.generator)

    `token` and `ca_file` default to STREAMFIT_TOKEN and STREAMFIT_CA_FILE.
    Raises `ConnectionError` if the daemon cannot be reached or the connection breaks.

    With `kafka://HOST:PORT[/TOPIC]` it follows the models topic instead, and so every daemon of a group.
    """
    if url.startswith("kafka://"):
        from streamfit.service.kafka.clients import follow_models  # aiokafka is slow to load

        updates = follow_models(url, stream, ca_file)
    else:
        updates = _follow_daemon(url, stream, token, ca_file)
    async with aclosing(updates):
        async for update in updates:
            yield update


async def _follow_daemon(
    url: str, stream: str | None, token: str | None, ca_file: str | Path | None
) -> AsyncGenerator[Update, None]:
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
