"""The models topic outside checkpoints: socket streams' updates, and names with two publishers."""

import asyncio
import uuid
from collections.abc import Callable

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.connection import (
    PATIENCE_SECONDS,
    client_options,
    enqueue,
    keep_trying,
    producer_options,
    started,
)
from streamfit.service.kafka.partition import SOURCE_HEADER, Partition, model_records
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.streams.hub import Hub

_QUIET_SECONDS = 0.5


class ModelsTopic:
    def __init__(
        self, kafka: KafkaSettings, engine: Engine, hub: Hub, partitions: Callable[[], list[Partition]]
    ) -> None:
        self._kafka, self._engine, self._hub, self._partitions = kafka, engine, hub, partitions
        self._source = f"socket/{uuid.uuid4().hex}"
        # The version last sent of each socket stream.
        self._sent: dict[str, tuple[float, int]] = {}

    async def publish(self) -> None:
        await keep_trying(self._publish, "socket streams' updates cannot reach Kafka", self._failed)

    async def watch(self) -> None:
        await keep_trying(self._watch, "the models topic cannot be read", self._failed)

    async def flushed(self) -> None:
        """Return once every socket stream's latest update is on the topic."""
        streams = self._engine.streams
        while any(  # noqa: ASYNC110
            status.latest
            and name not in streams.owners
            and self._sent.get(name) != (status.latest.started, status.latest.events)
            for name, status in streams.statuses.copy().items()
        ):
            await asyncio.sleep(0.05)

    def _failed(self) -> None:
        self._engine.health.failures["kafka"] += 1

    async def _publish(self) -> None:
        streams, headers = self._engine.streams, [(SOURCE_HEADER, self._source.encode())]
        async with started(AIOKafkaProducer(**producer_options(self._kafka))) as producer:
            # A subscription starts with the current models, so nothing is missed across a failure.
            with self._hub.subscribe(internal=True) as subscription:
                while (updates := await subscription.take(_QUIET_SECONDS)) is not None:
                    updates = [u for u in updates if u.stream in streams and u.stream not in streams.owners]
                    gone = [name for name in self._sent if name not in streams]
                    records = await asyncio.to_thread(model_records, updates, gone) if updates or gone else []
                    async with asyncio.timeout(PATIENCE_SECONDS):
                        topic = self._kafka.models_topic
                        sent = [
                            await enqueue(producer, topic, value, key, headers=headers)
                            for key, value in records
                        ]
                        await asyncio.gather(*sent)
                    for name in gone:
                        del self._sent[name]
                    self._sent |= {update.stream: (update.started, update.events) for update in updates}

    async def _watch(self) -> None:
        consumer = AIOKafkaConsumer(
            self._kafka.models_topic, **client_options(self._kafka), enable_auto_commit=False,
            auto_offset_reset="latest", isolation_level="read_committed",
        )  # fmt: skip
        async with started(consumer):
            async for record in consumer:
                source = dict(record.headers).get(SOURCE_HEADER)
                if record.key and record.value and source:
                    await self._compare(record.key.decode(errors="replace"), source.decode(errors="replace"))

    async def _compare(self, name: str, other: str) -> None:
        streams = self._engine.streams
        if name not in streams:
            return
        share = streams.owners.get(name)
        owner = next((each for each in self._partitions() if share and each.share is share), None)
        if (share and owner is None) or other == (owner.source if owner else self._source):
            return
        streams.conflicts += 1
        logs.warning("another tracker publishes under this stream's name", stream=name, source=other)
        # Of two partitions the later gives way, and any partition gives way to a socket.
        if owner and owner.share:
            loses = other.startswith("socket/") or other < owner.source
            await self._engine.perform(owner.share.give_way if loses else owner.share.publish_again, name)
