"""What forwarding and merging share: reading one partition and writing to a topic, exactly once.

Each transaction holds the records written and the relay's position. The position is one record in the state
topic's partition of the same number: its key is the JSON array [group, "TOPIC/STEP"], and its value is the
line `streamfit.relay/1` and then zlib of JSON.
"""

import asyncio
import json
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    client_options,
    enqueue,
    producer_options,
    retry_with_backoff,
    started,
)
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.repartition.topics import ensure_internal_topics
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.settings import Settings
from streamfit.support.errors import InputError

FORMAT = b"streamfit.relay/1"
# Longer than a failover, for which a merge rightly waits.
_STALL_SECONDS = 60.0
# Each relay gathers records for this part of checkpoint_interval, so that the two add half of it in delay.
_GATHER_SHARE = 0.25

Output = tuple[int, bytes | None, bytes]  # partition, key, value


def encode_position(position: object) -> bytes:
    return b"%b\n%b" % (FORMAT, zlib.compress(json.dumps(position).encode()))


def decode_position(value: bytes) -> Any:
    head, _, body = value.partition(b"\n")
    if head != FORMAT:
        raise InputError(f"the state topic holds the format {head[:40]!r}; it needs a newer streamfit")
    return json.loads(zlib.decompress(body))


class Relay(ABC):
    def __init__(
        self, step: str, topic: str, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine
    ) -> None:
        self.number, self.source_id = number, f"{kafka.group}/{topic}/{number}"
        self.restored = False
        self.blocked_streams: dict[str, int] = {}  # a relay tracks none
        self.lag: int | None = None
        self._step, self._settings, self._kafka, self._engine = step, settings, kafka, engine
        self._input, self._state = TopicPartition(topic, number), TopicPartition(kafka.state_topic, number)
        self._key = json.dumps([kafka.group, f"{topic}/{step}"]).encode()
        self._gather_seconds = settings.checkpoint_interval * _GATHER_SHARE
        self._finishing = self._has_failed = False

    @property
    def readiness(self) -> str:
        if not self.restored:
            return "restoring"
        waited = time.monotonic() - self._engine.durability.checkpointed[self.source_id]
        return "stalled" if waited > _STALL_SECONDS + self._settings.checkpoint_interval else "ready"

    async def run(self) -> None:
        self._engine.durability.partitions.add(self)
        try:
            await retry_with_backoff(
                self._attempt,
                "repartitioning starts again from its checkpoint",
                self._failed,
                step=self._step,
                partition=self.number,
            )
        finally:
            self._engine.durability.partitions.discard(self)

    def finish(self) -> None:
        """Make `run` return, after a last transaction."""
        self._finishing = True

    @abstractmethod
    async def _relay(self, consumer: Any, producer: Any, position: Any) -> None:
        """Go on from the last committed position, which is None at first, until finishing."""

    def _failed(self) -> None:
        self._has_failed = True
        self._engine.durability.failures["kafka"] += 1

    def _note_progress(self) -> None:
        self.restored = True
        self._engine.durability.checkpointed[self.source_id] = time.monotonic()

    async def _attempt(self) -> None:
        self._engine.durability.checkpointed.setdefault(self.source_id, time.monotonic())
        if self._has_failed:  # the broker may have come back without them
            await ensure_topics(self._kafka)
            await ensure_internal_topics(self._kafka)
        producer = AIOKafkaProducer(**producer_options(self._kafka), transactional_id=self.source_id)
        try:
            # Starting the producer fences any earlier owner, so the position cannot change once it is read.
            async with started(producer), started(self._consumer("read_committed")) as consumer:
                position = await self._read_position(consumer)
                consumer.assign([self._input])
                await self._relay(consumer, producer, position)
        finally:
            self.restored, self.lag = False, None

    def _consumer(self, isolation: str) -> Any:
        return AIOKafkaConsumer(
            **client_options(self._kafka),
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level=isolation,
            fetch_max_wait_ms=POLL_MILLISECONDS,
        )

    async def _read_position(self, consumer: Any) -> Any:
        value = None
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS) as deadline:
            # The committed end stops short of a transaction whose marker has yet to be written.
            async with started(self._consumer("read_uncommitted")) as unfiltered:
                end = (await unfiltered.end_offsets([self._state]))[self._state]
            consumer.assign([self._state])
            consumer.seek(self._state, (await consumer.beginning_offsets([self._state]))[self._state])
            while await consumer.position(self._state) < end:
                for record in (await consumer.getmany(timeout_ms=POLL_MILLISECONDS)).get(self._state, []):
                    value = record.value if record.key == self._key else value
                    deadline.reschedule(asyncio.get_running_loop().time() + BROKER_TIMEOUT_SECONDS)
        return decode_position(value) if value else None

    async def _offsets(self, consumer: Any) -> tuple[int, int]:
        """The first and the end offset of what it reads."""
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            first = await consumer.beginning_offsets([self._input])
            return first[self._input], (await consumer.end_offsets([self._input]))[self._input]

    async def _commit(
        self, producer: Any, topic: str, outputs: Iterable[Output], position: object, offset: int
    ) -> None:
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            await producer.begin_transaction()
            sent = [await enqueue(producer, topic, value, key, partition=to) for to, key, value in outputs]
            value = encode_position(position)
            sent.append(await enqueue(producer, self._state.topic, value, self._key, partition=self.number))
            await asyncio.gather(*sent)
            await producer.send_offsets_to_transaction({self._input: offset}, self._kafka.group)
            await producer.commit_transaction()
