"""The HTTP routes."""

import asyncio
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, cast, get_args
from urllib.parse import unquote

from aiohttp import web
from aiohttp.typedefs import Handler

from streamfit.batch.forecasting import span_of
from streamfit.service import logs
from streamfit.service.history.series import History
from streamfit.service.http import documents, forecasts, origins, page
from streamfit.service.ingest.engine import Engine
from streamfit.service.metrics.collector import Metrics
from streamfit.service.security import matches_token
from streamfit.service.settings import Settings
from streamfit.service.streams.health import Health
from streamfit.service.streams.publisher import Publisher, Subscription
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError

T = TypeVar("T")

# Rows in one answer of /v1/streams. The largest page holds the default max_streams.
_DEFAULT_PAGE_ROWS, _MAX_PAGE_ROWS = 1000, 10_000
_ONE_STREAM = "/v1/streams/"
_PROBES = ("/healthz", "/readyz")
# Subscribers take turns on the rendering threads, this many updates at a time.
_UPDATES_A_WRITE = 64
# Left to itself, the system would hold megabytes of stale updates for a slow subscriber.
_SEND_BUFFER_BYTES = 1 << 16
# A forecast waits this long for the worker, and then starts at the latest update.
_WORKER_SECONDS = 1.0


class ServiceUnavailable(asyncio.Protocol):
    """Answers a connection that is over the limit."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        body = documents.to_json({"error": "max_connections is reached", "reason": "too_many_connections"})
        head = b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nConnection: close\r\n"
        cast(asyncio.Transport, transport).write(head + b"Content-Length: %d\r\n\r\n%b" % (len(body), body))
        transport.close()


class Routes:
    def __init__(
        self, settings: Settings, engine: Engine, publisher: Publisher, readiness: Callable[[], str]
    ) -> None:
        self.settings = settings  # replaced on a reload, so it is read anew for each request
        self._engine, self._publisher, self._readiness = engine, publisher, readiness
        self._metrics = Metrics(engine, publisher, settings.max_series)
        self._page = page.load()
        # Two threads apart from the worker, so that an answer waits for neither tracking nor a slow scrape.
        self._renderers = ThreadPoolExecutor(2, "streamfit-render")
        self._forecast_turn = asyncio.Lock()  # so that tracking never waits for more than one forecast

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._authorize])
        application.add_routes(
            [
                *(web.get(path, self._page_file) for path in self._page),
                web.get("/healthz", self._alive),
                web.get("/readyz", self._ready),
                web.get("/metrics", self._scrape),
                web.get("/v1/streams", self._streams),
                web.get(_ONE_STREAM + r"{name:[\s\S]+}", self._stream),
                web.delete(_ONE_STREAM + r"{name:[\s\S]+}", self._delete),
                web.get("/v1/history", self._history),
                web.get("/v1/forecast", self._forecast),
                web.get("/v1/updates", self._updates, allow_head=False),
            ]
        )
        application.on_cleanup.append(self._clean_up)
        return application

    @web.middleware
    async def _authorize(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        needs_no_token = request.path in _PROBES or request.path in self._page
        if (token := self.settings.secret) and not needs_no_token:
            scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not matches_token(
                offered.strip().encode(errors="replace"), token
            ):
                self._engine.refuse("unauthorized", client=request.remote)
                response = _json({"error": "send the header Authorization: Bearer TOKEN"}, 401)
                response.headers["WWW-Authenticate"] = "Bearer"
                response.force_close()
                return response
        return await handler(request)

    async def _clean_up(self, _: web.Application) -> None:
        self._renderers.shutdown(wait=False, cancel_futures=True)

    async def _render(self, job: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._renderers, job, *arguments)

    async def _page_file(self, request: web.Request) -> web.Response:
        body, media_type = self._page[request.path]
        return web.Response(body=body, content_type=media_type, charset="utf-8", headers=page.HEADERS)

    async def _alive(self, _: web.Request) -> web.Response:
        return _json({"status": "alive"})

    async def _ready(self, _: web.Request) -> web.Response:
        status = self._readiness()
        return _json({"status": status}, 200 if status == "ready" else 503)

    async def _scrape(self, _: web.Request) -> web.Response:
        body = await self._render(self._metrics.exposition)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _streams(self, request: web.Request) -> web.Response:
        text = request.query.get("limit", str(_DEFAULT_PAGE_ROWS))
        if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= _MAX_PAGE_ROWS):
            return _json({"error": f"limit must be a whole number from 1 to {_MAX_PAGE_ROWS}"}, 400)
        statuses, after = self._engine.streams.statuses.copy(), request.query.get("after", "")
        now, order = self._engine.caught_up_at, request.query.get("order", "name")
        if order == "health":
            match, health = request.query.get("match", ""), request.query.get("health", "")
            if after:
                return _json({"error": "after needs order=name: the order of health keeps changing"}, 400)
            if health not in ("", *get_args(Health)):
                return _json({"error": f"health must be one of {', '.join(get_args(Health))}"}, 400)
            wanted = statuses, match, health, int(text), now, self._readiness()
            return _json(await self._render(documents.sickest_streams, *wanted))
        if order != "name":
            return _json({"error": "order must be name or health"}, 400)
        return _json(await self._render(documents.stream_page, statuses, after, int(text), now))

    async def _stream(self, request: web.Request) -> web.Response:
        name = _stream_name(request)
        status = self._engine.streams.statuses.get(name)
        if status is None:
            return _unknown(name)
        if (latest := status.latest) is None:
            error = f"no model yet after {status.received} events"
            waiting = {"error": error, "reason": "no_model_yet", "stream": name, "received": status.received}
            return _json(waiting, 404)
        return _json(await self._render(lambda: documents.to_json(latest.to_document())))

    async def _history(self, request: web.Request) -> web.Response:
        if (name := request.query.get("stream")) is None:
            return _json({"error": "name a stream: /v1/history?stream=NAME"}, 400)
        if (status := self._engine.streams.statuses.get(name)) is None:
            return _unknown(name)
        history, now = self._engine.streams.histories.get(name, History()), self._engine.caught_up_at
        return _json(await self._render(documents.stream_history, status, history, now))

    async def _forecast(self, request: web.Request) -> web.Response:
        query, engine = request.query, self._engine
        if (name := query.get("stream")) is None:
            return _json({"error": "name a stream: /v1/forecast?stream=NAME&ahead=24h&step=1h"}, 400)
        try:
            question = forecasts.Question(name, *span_of(query.get("ahead", "24h"), query.get("step")))
        except InputError as error:
            return _json({"error": str(error)}, 400)
        try:
            forecast = None
            with suppress(TimeoutError):
                async with asyncio.timeout(_WORKER_SECONDS), self._forecast_turn:
                    forecast = await engine.run_on_worker(
                        forecasts.from_latest_event, engine.streams, question
                    )
            if (status := engine.streams.statuses.get(name)) is None:
                return _unknown(name)
            wanted = status, question, forecast, engine.caught_up_at
            return _json(await self._render(lambda: documents.to_json(forecasts.forecast_document(*wanted))))
        except InputError as error:
            return _json({"error": str(error), "reason": "no_forecast", "stream": name}, 404)

    async def _delete(self, request: web.Request) -> web.Response:
        if not self.settings.secret and (objection := origins.objection_to(request)):
            self._engine.refuse("forbidden", client=request.remote)
            error = f"without a token, only a local request may delete a stream, and {objection}"
            return _json({"error": error, "reason": "forbidden"}, 403)
        name = _stream_name(request)
        # A client that leaves must not stop the deletion halfway.
        try:
            is_deleted = await asyncio.shield(self._engine.delete_stream(name))
        except TimeoutError:
            error = "the deletion could not be saved yet, so a restart may bring the stream back"
            return _json({"error": error, "reason": "not_saved", "stream": name}, 503)
        return web.Response(status=204) if is_deleted else _unknown(name)

    async def _updates(self, request: web.Request) -> web.StreamResponse:
        if self._publisher.subscribers >= self.settings.max_subscribers:
            self._engine.refuse("too_many_subscribers", client=request.remote)
            return _json({"error": "max_subscribers is reached", "reason": "too_many_subscribers"}, 503)
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/event-stream",
                "Cache-Control": "no-cache",
                "X-Accel-Buffering": "no",
            }
        )
        if connection := request.get_extra_info("socket"):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        with self._publisher.subscribe(request.query.get("stream")) as subscription:
            try:
                await response.prepare(request)
                await self._relay(subscription, response)
            except TimeoutError:
                self._publisher.dropped_subscribers += 1
                logs.warning("subscriber dropped for not reading", subscriber=request.remote)
                if request.transport is not None:
                    request.transport.abort()
            except ConnectionError:
                pass  # A subscriber leaves by closing its connection.
        return response

    async def _relay(self, subscription: Subscription, response: web.StreamResponse) -> None:
        async def write(data: bytes) -> None:
            async with asyncio.timeout(self.settings.subscriber_timeout):
                await response.write(data)

        await write(b": connected\n\n")
        while (updates := await subscription.take(self.settings.heartbeat)) is not None:
            if not updates:
                await write(b": heartbeat\n\n")
            for start in range(0, len(updates), _UPDATES_A_WRITE):
                some = updates[start : start + _UPDATES_A_WRITE]
                await write(await self._render(documents.server_sent_events, some))


def _stream_name(request: web.Request) -> str:
    return unquote(request.rel_url.raw_path.removeprefix(_ONE_STREAM))


def _unknown(name: str) -> web.Response:
    error = "no events have arrived on this stream"
    return _json({"error": error, "reason": "unknown_stream", "stream": name, "received": 0}, 404)


def _json(body: Document | bytes, status: int = 200) -> web.Response:
    return web.Response(
        body=body if isinstance(body, bytes) else documents.to_json(body),
        status=status,
        content_type="application/json",
        headers={"X-Content-Type-Options": "nosniff"},
    )
