"""Owning one partition, so that each of its records has its effect exactly once.

1. Take the partition's transactional id, which fences any earlier owner and aborts its open transaction.
2. Restore the state, which includes the input offset, from the state topic.
3. Process records from that offset on.
4. Commit the output and the new state together.

If any step fails, all that is in memory is thrown away, and it starts again from 1.
"""

import time
from abc import ABC, abstractmethod
from typing import Any, Generic

from aiokafka import AIOKafkaProducer, TopicPartition

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka import input_log
from streamfit.service.kafka.cluster.connection import (
    partition_consumer,
    producer_options,
    retry_with_backoff,
    started,
)
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state_log import State, StateLog
from streamfit.service.settings import Settings

# A partition is stalled once a checkpoint is this late: twice what a transaction or a busy stream may take.
STALL_SECONDS = 120.0


class PartitionOwner(ABC, Generic[State]):
    # Several of the largest records in one fetch, so that a backlog is not read one request at a time.
    _FETCH_BYTES = 4 << 20

    def __init__(
        self, topic: str, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine
    ) -> None:
        self.number, self.source_id = number, f"{kafka.group}/{topic}/{number}"
        self.restored = False
        self.lag: int | None = None
        self._settings, self._kafka, self._engine = settings, kafka, engine
        self._input = TopicPartition(topic, number)
        self._finishing = self._has_failed = self._is_failing = False
        self._progress_due = engine.durability.checkpointed[self.source_id] = time.monotonic()

    @property
    def readiness(self) -> str:
        """`stalled` from a failure until something is saved again, and while saving is long overdue."""
        if not self.restored:
            return "restoring"
        is_overdue = time.monotonic() > self._progress_due + STALL_SECONDS
        return "stalled" if self._is_failing or is_overdue else "ready"

    @property
    def blocked_streams(self) -> dict[str, int]:
        return {}

    async def run(self) -> None:
        message = "a partition starts again from its checkpoint"
        self._engine.durability.partitions.add(self)
        try:
            await retry_with_backoff(
                self._attempt, message, self._failed, topic=self._input.topic, partition=self.number
            )
        finally:
            self._engine.durability.partitions.discard(self)

    def finish(self) -> None:
        """Make `run` return, after a last checkpoint."""
        self._finishing = True

    @abstractmethod
    def _new_state(self) -> State:
        """The state of a partition that has stored nothing."""

    @abstractmethod
    async def _process(self, consumer: Any, state_log: StateLog, stored: State) -> None:
        """Seek the consumer to where the restored state left off, and go on until finishing."""

    async def _attempt(self) -> None:
        if self._has_failed:
            await self._ensure_topics()  # the broker may have come back without them
        # Starting the producer fences any earlier owner, so the state cannot change once it is read.
        async with (
            started(
                AIOKafkaProducer(**producer_options(self._kafka), transactional_id=self.source_id)
            ) as producer,
            started(partition_consumer(self._kafka, max_partition_fetch_bytes=self._FETCH_BYTES)) as consumer,
        ):
            state_log = StateLog(self._kafka, self._input, producer)
            stored = await state_log.restore(consumer, self._new_state)
            consumer.assign([self._input])
            try:
                await self._process(consumer, state_log, stored)
            finally:
                self.restored, self.lag = False, None

    async def _ensure_topics(self) -> None:
        await ensure_topics(self._kafka)

    def _failed(self) -> None:
        self._has_failed = self._is_failing = True
        self._engine.durability.failures["kafka"] += 1

    def _note_checkpoint(self, next_in_seconds: float) -> None:
        """All that has been read is saved."""
        now = self._engine.durability.checkpointed[self.source_id] = time.monotonic()
        self.restored, self._is_failing, self._progress_due = True, False, now + next_in_seconds

    def _note_lost(self, records: int) -> None:
        self._engine.durability.lost_records += records
        logs.warning("records are gone; their streams have a break", partition=self.number, lost=records)

    async def _offset_after_cut(self, consumer: Any, read_to: int, timestamp: int | None) -> int:
        offset = await input_log.first_unread(consumer, self._input, read_to, timestamp)
        self._engine.durability.log_resets += 1
        message = "the input's log was cut short or made anew; its streams have a break"
        logs.warning(message, partition=self.number, had_read_to=read_to, resumes_at=offset)
        return offset
