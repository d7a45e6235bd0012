"""One partition of the state topic: restoring from it, and committing to it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

from aiokafka import TopicPartition

from streamfit.service.kafka import input_log
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    enqueue,
    partition_consumer,
    started,
)
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import Record

# The position is usually just before the last commit marker. The search for it widens by this factor.
_TAIL_OFFSETS = 16


class Restorable(Protocol):
    def read(self, key: bytes | None, value: bytes | None, at: int, timestamp: int | None) -> None:
        """Take a record of the state topic, which may be another owner's."""

    def needed_from(self, start: int) -> int | None:
        """After the records from `start` on: the offset to read from, or None if they do not tell."""


State = TypeVar("State", bound=Restorable)


class StateLog:
    def __init__(self, kafka: KafkaSettings, input_partition: TopicPartition, producer: Any) -> None:
        self.bytes_read = 0
        self._kafka, self._input, self._producer = kafka, input_partition, producer
        self._state = TopicPartition(kafka.state_topic, input_partition.partition)

    async def restore(self, consumer: Any, new_state: Callable[[], State]) -> State:
        """The committed state, read from no further back than is needed, however long the topic is."""
        # A read_committed consumer's end stops short of a transaction whose commit marker has yet to
        # be written, and would miss the last checkpoint.
        async with started(partition_consumer(self._kafka, "read_uncommitted")) as unfiltered:
            earliest, end = await input_log.bounds(unfiltered, self._state)
        consumer.assign([self._state])
        start = max(earliest, end - _TAIL_OFFSETS)
        while True:
            await self._read(consumer, stored := new_state(), start, end)
            if (needed := stored.needed_from(start)) is None:
                needed = end - _TAIL_OFFSETS * (end - start)
            if max(earliest, needed) >= start:
                return stored
            start = max(earliest, needed)

    async def commit(
        self, state: list[Record], send_output: Callable[[Any], Awaitable[None]], input_offset: int
    ) -> list[int]:
        """One transaction of the state and what is sent to the producer. Returns the state's offsets."""
        producer, (topic, number) = self._producer, self._state
        async with asyncio.timeout(2 * BROKER_TIMEOUT_SECONDS):
            await producer.begin_transaction()
            sent = [await enqueue(producer, topic, value, key, partition=number) for key, value in state]
            await send_output(producer)
            delivered = await asyncio.gather(*sent)
            # The group's offset tells others how far it has come. Restoring uses the one in the state.
            await producer.send_offsets_to_transaction({self._input: input_offset}, self._kafka.group)
            await producer.commit_transaction()
        return [record.offset for record in delivered]

    async def _read(self, consumer: Any, stored: Restorable, start: int, end: int) -> None:
        consumer.seek(self._state, start)
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS) as deadline:
            while await consumer.position(self._state) < end:
                for record in (await consumer.getmany(timeout_ms=POLL_MILLISECONDS)).get(self._state, []):
                    stored.read(record.key, record.value, record.offset, record.timestamp)
                    self.bytes_read += len(record.key or b"") + len(record.value or b"")
                    deadline.reschedule(asyncio.get_running_loop().time() + BROKER_TIMEOUT_SECONDS)
