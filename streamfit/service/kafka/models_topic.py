"""The models topic outside checkpoints: socket streams' updates, and names with two publishers."""

import asyncio
import time
import uuid
from collections.abc import Callable

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import TopicAuthorizationFailedError

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    client_options,
    producer_options,
    retry_with_backoff,
    started,
)
from streamfit.service.kafka.cluster.rights import lacking
from streamfit.service.kafka.partition import Partition
from streamfit.service.kafka.partition_streams import REPARTITION_HINT
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.update_records import SOURCE_HEADER, ModelWriter
from streamfit.service.streams.monitor import SPLIT_SECONDS
from streamfit.service.streams.publisher import Publisher
from streamfit.support.errors import InputError

# Removing a stream sends no update, so removals are looked for at least this often.
_REMOVAL_CHECK_SECONDS = 0.5
# How often a stopping daemon looks whether its last updates are out. It adds that much to a stop.
_FLUSH_CHECK_SECONDS = 0.05


class ModelsTopic:
    def __init__(
        self,
        kafka: KafkaSettings,
        engine: Engine,
        publisher: Publisher,
        partitions: Callable[[], list[Partition]],
    ) -> None:
        self._kafka, self._engine, self._publisher, self._partitions = kafka, engine, publisher, partitions
        self._socket_source_id = f"socket/{uuid.uuid4().hex}"
        self._writer = ModelWriter(kafka.models_topic, self._socket_source_id)
        engine.durability.too_large_from_sockets = self._writer.too_large
        # The version last sent of each socket stream.
        self._sent: dict[str, tuple[float, int]] = {}

    async def publish(self) -> None:
        await retry_with_backoff(self._publish, "socket streams' updates cannot reach Kafka", self._failed)

    async def watch(self) -> None:
        await retry_with_backoff(self._watch, "the models topic cannot be read", self._failed)

    async def flushed(self) -> None:
        """Return once every socket stream's latest update is on the topic."""
        streams = self._engine.streams
        while any(  # noqa: ASYNC110
            status.latest
            and name not in streams.owners
            and self._sent.get(name) != (status.latest.started, status.latest.events)
            for name, status in streams.statuses.copy().items()
        ):
            await asyncio.sleep(_FLUSH_CHECK_SECONDS)

    def _failed(self) -> None:
        self._engine.durability.failures["kafka"] += 1

    async def _publish(self) -> None:
        streams, writer = self._engine.streams, self._writer
        async with started(AIOKafkaProducer(**producer_options(self._kafka))) as producer:
            # A subscription starts with the current models, so nothing is missed across a failure.
            with self._publisher.subscribe(internal=True) as subscription:
                while (updates := await subscription.take(_REMOVAL_CHECK_SECONDS)) is not None:
                    updates = [u for u in updates if u.stream in streams and u.stream not in streams.owners]
                    gone = [name for name in self._sent if name not in streams]
                    records = (
                        await asyncio.to_thread(writer.records, updates, gone) if updates or gone else []
                    )
                    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
                        await writer.send(producer, records)
                    for name in gone:
                        del self._sent[name]
                    self._sent |= {update.stream: (update.started, update.events) for update in updates}

    async def _watch(self) -> None:
        consumer = AIOKafkaConsumer(
            self._kafka.models_topic, **client_options(self._kafka), enable_auto_commit=False,
            auto_offset_reset="latest", isolation_level="read_committed",
        )  # fmt: skip
        try:
            async with started(consumer):
                async for record in consumer:
                    source = dict(record.headers).get(SOURCE_HEADER)
                    if record.key and record.value and source:
                        name, other = record.key.decode(errors="replace"), source.decode(errors="replace")
                        await self._note_other_parts(name, other)
                        await self._resolve_conflict(name, other)
        except TopicAuthorizationFailedError:
            raise InputError(lacking("Read", "topic", self._kafka.models_topic)) from None

    async def _note_other_parts(self, name: str, other: str) -> None:
        """Mark as split each stream of ours of which the source `other` has just published another part."""
        streams, now = self._engine.streams, time.monotonic()
        topic, _, number = other.rpartition("/")
        sent_name = name.removesuffix(f"@{number}")
        for partition in self._partitions():
            if partition.source_id == other or partition.source_id != f"{topic}/{partition.number}":
                continue
            for own in (sent_name, f"{sent_name}@{partition.number}"):
                status = streams.statuses.get(own)
                is_due = status is not None and status.evidence.split_until < now + 0.9 * SPLIT_SECONDS
                if is_due and partition.streams and streams.owners.get(own) is partition.streams:
                    await self._engine.run_on_worker(streams.monitor.note_split, own, now)

    async def _resolve_conflict(self, name: str, other: str) -> None:
        """An update for this name came from the source `other`. If that is not ours, settle who keeps it."""
        streams = self._engine.streams
        if name not in streams:
            return
        feeder = streams.owners.get(name)
        owner = next((each for each in self._partitions() if feeder and each.streams is feeder), None)
        if (feeder and owner is None) or other == (owner.source_id if owner else self._socket_source_id):
            return
        streams.conflicts += 1
        logs.warning(
            "another tracker publishes under this stream's name",
            stream=name,
            source=other,
            hint=REPARTITION_HINT,
        )
        # A socket stream keeps its name. Of two partitions, the one whose id sorts first keeps it.
        if owner and owner.streams:
            must_rename = other.startswith("socket/") or other < owner.source_id
            await self._engine.change_streams(
                owner.streams.rename_with_suffix if must_rename else owner.streams.publish_again, name
            )
