"""Sending events to a topic."""

import asyncio
import threading
from collections import deque
from collections.abc import Coroutine, Iterator
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from aiokafka import AIOKafkaProducer

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.declarations import Declaration
from streamfit.formats.wire.writer import encode
from streamfit.service.clients.kafka_address import as_connection_errors, settings_for_url
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    client_options,
    enqueue,
    producer_options,
    started,
)
from streamfit.service.kafka.cluster.protocol import Admin
from streamfit.service.kafka.cluster.topics import create_topic, find_topic

# Well below the 1 MiB that brokers take by default, and above the longest line.
_RECORD_BYTES = 256 << 10


class KafkaSender:
    """A blocking, idempotent producer. A stream's name is the key, so its events stay in order."""

    def __init__(self, url: str, *, ca_file: str | Path | None = None) -> None:
        self._settings = settings_for_url(url, "topic", ca_file)
        self.url = f"kafka://{self._settings.bootstrap}/{self._settings.topic}"
        self._producer: Any = None
        self._clients = AsyncExitStack()
        self._unconfirmed: deque[asyncio.Future[Any]] = deque()

    def __enter__(self) -> Self:
        # A thread of its own keeps records moving while the caller reads or sleeps.
        running = threading.Event()

        async def serve() -> None:
            self._loop, self._closed = asyncio.get_running_loop(), asyncio.Event()
            running.set()
            async with self._clients:
                await self._closed.wait()

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
        self._thread.start()
        running.wait()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._closed.set)
        self._thread.join(BROKER_TIMEOUT_SECONDS)

    def ensure_connected(self) -> None:
        if self._producer is None:
            self._run(self._start_producer())

    def send(self, stream: str, stamps: Stamps) -> None:
        for value in _whole_lines(encode(stream, stamps)):
            # Other producers' records share the partition, so each of ours takes its declaration back.
            self._run(
                self._send(
                    stream.encode(), Declaration("s", increases=True).line() + value + Declaration().line()
                )
            )

    def finish(self) -> None:
        """Return once the broker has everything sent."""
        while self._unconfirmed:
            self._run(self._confirm())

    def _run(self, step: Coroutine[None, None, None]) -> None:
        async def with_timeout() -> None:
            async with (
                as_connection_errors(self._settings, self._settings.topic, "Write"),
                asyncio.timeout(BROKER_TIMEOUT_SECONDS),
            ):
                await step

        asyncio.run_coroutine_threadsafe(with_timeout(), self._loop).result()

    async def _start_producer(self) -> None:
        # Made on first use, so that a bad file is reported whether or not a broker is there.
        self._producer = self._producer or await self._connect()

    async def _send(self, key: bytes, value: bytes) -> None:
        await self._start_producer()
        self._unconfirmed.append(await enqueue(self._producer, self._settings.topic, value, key))
        while self._unconfirmed and self._unconfirmed[0].done():
            await self._confirm()

    async def _confirm(self) -> None:
        await self._unconfirmed.popleft()

    async def _connect(self) -> Any:
        settings = self._settings
        async with started(Admin(**client_options(settings))) as admin:
            if await find_topic(admin, settings.topic, ["Write"]) is None:
                await create_topic(admin, settings, settings.topic, settings.partitions, {})
        producer = AIOKafkaProducer(**producer_options(settings), max_batch_size=2 * _RECORD_BYTES)
        return await self._clients.enter_async_context(started(producer))


def _whole_lines(data: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        end = data.rindex(b"\n", start, start + _RECORD_BYTES) + 1
        yield data[start:end]
        start = end
