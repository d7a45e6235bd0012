"""`kafka://HOST:PORT[/TOPIC]` addresses: sending events to a topic, and following the models topic."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, Self

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaConnectionError, KafkaError

from streamfit.errors import InputError
from streamfit.formats.encoding import encode
from streamfit.model.stamps import Stamps
from streamfit.service.kafka.connection import (
    PATIENCE_SECONDS,
    client_options,
    create_topic,
    enqueue,
    producer_options,
    started,
    topic_sizes,
)
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.tracking.update import Update

# Well below the 1 MiB that brokers take by default, and above the longest line.
_RECORD_BYTES = 256 << 10
_POLL_MILLISECONDS = 200

# Failures reach the caller as errors; without a handler, Python would print aiokafka's log of them too.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


def _settings(url: str, topic_key: str, ca_file: str | Path | None) -> KafkaSettings:
    bootstrap, _, topic = url.removeprefix("kafka://").rstrip("/").partition("/")
    given = {topic_key: topic, "ca_file": ca_file}
    try:
        return KafkaSettings.from_environment(bootstrap, **{key: v for key, v in given.items() if v})
    except InputError as error:
        raise InputError(f"cannot use {url!r} as kafka://HOST:PORT[/TOPIC]: {error}") from None


@asynccontextmanager
async def _explained(settings: KafkaSettings) -> AsyncIterator[None]:
    try:
        yield
    except (KafkaConnectionError, TimeoutError) as error:
        # aiokafka raises the same error for a failed login or TLS handshake.
        raise ConnectionError(
            f"no Kafka broker answers at {settings.bootstrap}, or it refuses this client; "
            "is it running, and do the STREAMFIT_KAFKA__* variables match its security settings?"
        ) from error
    except KafkaError as error:
        raise ConnectionError(f"Kafka at {settings.bootstrap} refused: {error}") from error


class KafkaSender:
    """A blocking, idempotent producer. A stream's name is the key, so its events stay in order."""

    def __init__(self, url: str, *, ca_file: str | Path | None = None) -> None:
        self._settings = _settings(url, "topic", ca_file)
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
        self._thread.join(PATIENCE_SECONDS)

    def send(self, stream: str, stamps: Stamps) -> None:
        for value in _whole_lines(encode(stream, stamps)):
            self._run(self._send(stream.encode(), value))

    def finish(self) -> None:
        """Return once the broker has everything sent."""
        while self._unconfirmed:
            self._run(self._confirm())

    def _run(self, step: Coroutine[None, None, None]) -> None:
        async def patiently() -> None:
            async with _explained(self._settings), asyncio.timeout(PATIENCE_SECONDS):
                await step

        asyncio.run_coroutine_threadsafe(patiently(), self._loop).result()

    async def _send(self, key: bytes, value: bytes) -> None:
        # Made on first use, so that a bad file is reported whether or not a broker is there.
        self._producer = self._producer or await self._connect()
        self._unconfirmed.append(await enqueue(self._producer, self._settings.topic, value, key))
        while self._unconfirmed and self._unconfirmed[0].done():
            await self._confirm()

    async def _confirm(self) -> None:
        await self._unconfirmed.popleft()

    async def _connect(self) -> Any:
        settings = self._settings
        async with started(AIOKafkaAdminClient(**client_options(settings))) as admin:
            if settings.topic not in await topic_sizes(admin):
                await create_topic(admin, settings, settings.topic, settings.partitions, compact=False)
        producer = AIOKafkaProducer(**producer_options(settings), max_batch_size=2 * _RECORD_BYTES)
        return await self._clients.enter_async_context(started(producer))


def _whole_lines(data: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(data):
        end = data.rindex(b"\n", start, start + _RECORD_BYTES) + 1
        yield data[start:end]
        start = end


async def follow_models(
    url: str, stream: str | None, ca_file: str | Path | None
) -> AsyncGenerator[Update, None]:
    """The last committed update of each stream, then every later one. It waits out a broker's absence."""
    settings = _settings(url, "models_topic", ca_file)
    topic, wanted = settings.models_topic, None if stream is None else stream.encode()
    async with _explained(settings):
        # A consumer that asked for a missing topic could make the broker create it, without compaction.
        async with started(AIOKafkaAdminClient(**client_options(settings))) as admin:
            size = (await topic_sizes(admin)).get(topic)
        if size is None:
            raise ConnectionError(
                f"Kafka at {settings.bootstrap} has no topic {topic}; `streamfit serve --kafka` creates it"
            )
        consumer = AIOKafkaConsumer(
            topic,
            **client_options(settings),
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
        )
        async with started(consumer):
            for record in await _current(consumer, [TopicPartition(topic, n) for n in range(size)], wanted):
                yield _update(record)
            async for record in consumer:
                if record.value is not None and wanted in (None, record.key):
                    yield _update(record)


async def _current(consumer: Any, partitions: list[Any], wanted: bytes | None) -> list[Any]:
    """Each key's last record. Compaction runs late, so the topic holds older ones too."""
    last: dict[bytes | None, Any] = {}
    async with asyncio.timeout(PATIENCE_SECONDS) as deadline:
        for partition, end in (await consumer.end_offsets(partitions)).items():
            while await consumer.position(partition) < end:
                batches = await consumer.getmany(partition, timeout_ms=_POLL_MILLISECONDS)
                if records := batches.get(partition):
                    last |= {record.key: record for record in records if wanted in (None, record.key)}
                    deadline.reschedule(asyncio.get_running_loop().time() + PATIENCE_SECONDS)
    return [record for record in last.values() if record.value is not None]


def _update(record: Any) -> Update:
    try:
        return Update.from_document(orjson.loads(record.value))
    except (InputError, orjson.JSONDecodeError):
        raise InputError(
            f"the record at offset {record.offset} of {record.topic}, partition {record.partition}, "
            "is not an update; is this the models topic?"
        ) from None
