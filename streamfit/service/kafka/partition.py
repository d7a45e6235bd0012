"""Owning one input partition, so that each of its events affects a model exactly once.

1. Take the partition's transactional id, which fences any earlier owner and aborts its open checkpoint.
2. Restore the trackers and the input offset from the state topic.
3. Track records from that offset on.
4. Commit each changed tracker together with its updates and its offset, and then the partition's offset.

If any step fails, the trackers are thrown away and it all starts again from 1. Trackers are deterministic,
so reading the same records again gives the same models. A restored tracker is stored whole at first, so
nothing is ever added to a journal after a transaction whose outcome is unknown.
"""

import asyncio
import time
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka import input_log
from streamfit.service.kafka.checkpoint_writer import CheckpointWriter
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    client_options,
    producer_options,
    retry_with_backoff,
    started,
)
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.partition_streams import PartitionStreams
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import PartitionState, RecordFingerprint
from streamfit.service.kafka.state_log import read_state
from streamfit.service.kafka.update_records import ModelWriter
from streamfit.service.settings import Settings

# Checkpoints take at most this fraction of the time, however many streams have changed.
_MAX_CHECKPOINT_FRACTION = 0.25
# A partition is stalled once a checkpoint is this late: twice what a transaction or a busy stream may take.
STALL_SECONDS = 120.0
# No election is quicker. aiokafka misses a log that is cut and grows again, so it is checked after a pause.
_ELECTION_SECONDS = 1.0
# Several of the largest records in one fetch, so that a backlog is not read one request at a time.
_FETCH_BYTES = 4 << 20


class Partition:
    def __init__(self, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine) -> None:
        self.number, self.source_id = number, f"{kafka.group}/{kafka.topic}/{number}"
        self.streams: PartitionStreams | None = None
        self.restored = False
        self.lag: int | None = None
        self._settings, self._kafka, self._engine = settings, kafka, engine
        self._input, self._state = (
            TopicPartition(kafka.topic, number),
            TopicPartition(kafka.state_topic, number),
        )
        self._finishing = self._has_failed = self._is_failing = False
        self._models = ModelWriter(kafka.models_topic, self.source_id)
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
        streams = self.streams
        return {
            "unrestored": len(streams.unrestored) if streams else 0,
            "too_large": len(self._models.too_large),
        }

    async def run(self) -> None:
        self._engine.durability.partitions.add(self)
        try:
            await retry_with_backoff(
                self._restore_and_track,
                "a partition starts again from its checkpoint",
                self._failed,
                partition=self.number,
            )
        finally:
            self._engine.durability.partitions.discard(self)

    def finish(self) -> None:
        """Make `run` return, after a last checkpoint."""
        self._finishing = True

    def _failed(self) -> None:
        self._has_failed = self._is_failing = True
        self._engine.durability.failures["kafka"] += 1

    async def _restore_and_track(self) -> None:
        kafka, engine = self._kafka, self._engine
        if self._has_failed:
            await ensure_topics(kafka)  # the broker may have come back without them
        reader = RecordReader(kafka, self._settings.unit, self._settings.max_line_bytes)
        streams = PartitionStreams(engine.streams, self.number, reader)
        async with AsyncExitStack() as clients:
            try:
                producer = AIOKafkaProducer(**producer_options(kafka), transactional_id=self.source_id)
                await clients.enter_async_context(started(producer))
                consumer = await clients.enter_async_context(started(self._consumer("read_committed")))
                stored, size = await self._read_state(consumer)
                await engine.change_streams(streams.restore, stored)
                consumer.assign([self._input])
                if stored.offset is None:
                    stored.offset, _ = await input_log.bounds(consumer, self._input)
                self.streams, self.restored, self._progress_due = streams, True, time.monotonic()
                logs.info("partition restored", partition=self.number, offset=stored.offset, bytes=size)
                writer = CheckpointWriter(kafka, self.number, producer, stored, self._models)
                await self._track(consumer, writer, streams, stored)
            finally:
                self.streams, self.restored, self.lag = None, False, None
                await asyncio.shield(engine.change_streams(streams.release))

    def _consumer(self, isolation: str) -> Any:
        return AIOKafkaConsumer(
            **client_options(self._kafka),
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level=isolation,
            fetch_max_wait_ms=POLL_MILLISECONDS,
            max_partition_fetch_bytes=_FETCH_BYTES,
        )

    async def _read_state(self, consumer: Any) -> tuple[PartitionState, int]:
        # A read_committed consumer's end stops short of a transaction whose commit marker has yet to
        # be written, and would miss the last checkpoint.
        async with (
            asyncio.timeout(BROKER_TIMEOUT_SECONDS),
            started(self._consumer("read_uncommitted")) as unfiltered,
        ):
            end = (await unfiltered.end_offsets([self._state]))[self._state]
        new_state = partial(PartitionState, self._kafka.group, self._kafka.topic)
        return await read_state(consumer, self._state, end, new_state)

    async def _track(
        self, consumer: Any, writer: CheckpointWriter, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        engine, due = self._engine, time.monotonic() + self._settings.checkpoint_interval
        last_seconds, polled_at = 0.0, time.monotonic()
        if stored.last_record and await input_log.was_replaced(consumer, self._input, stored.last_record):
            await self._resume_after_cut(consumer, writer, streams, stored, stored.offset or 0)
        else:
            consumer.seek(self._input, streams.first_needed())
        self._progress_due = due
        while True:
            records, next_are_lost = await input_log.poll(consumer, self._input)
            if records:
                if stored.last_record and time.monotonic() > polled_at + _ELECTION_SECONDS:
                    if await input_log.was_replaced(consumer, self._input, stored.last_record):
                        await self._resume_after_cut(consumer, writer, streams, stored, records[0].offset)
                        continue
                    consumer.seek(self._input, records[-1].offset + 1)
                    next_are_lost = False  # if they are, the next poll says so again
                polled_at = time.monotonic()
                await self._take(records, streams, stored)
            if next_are_lost:
                await self._skip_lost(consumer, writer, streams, stored)
                continue
            offset = await consumer.position(self._input)
            self.lag = None if (end := consumer.highwater(self._input)) is None else max(end - offset, 0)
            if offset < (stored.offset or 0):  # a stream that had to wait is catching up
                if self._finishing:
                    return
            elif (finishing := self._finishing) or (
                time.monotonic() >= due and not streams.defers_checkpoint(due)
            ):
                began = time.monotonic()
                has_progressed = await self._checkpoint(consumer, writer, streams, stored, offset)
                now = time.monotonic()
                # The lesser of the last two durations, since one slow checkpoint may only be an outage.
                cost, last_seconds = min(now - began, last_seconds), now - began
                due = now + max(self._settings.checkpoint_interval, cost * (1 / _MAX_CHECKPOINT_FRACTION - 1))
                if has_progressed:
                    engine.durability.checkpointed[self.source_id] = now
                    self._is_failing, self._progress_due = False, due
                if finishing:
                    return

    async def _take(self, records: list[Any], streams: PartitionStreams, stored: PartitionState) -> None:
        self._engine.received_bytes["kafka"] += sum(
            max(record.serialized_value_size, 0) for record in records
        )
        await self._engine.change_streams(streams.track, records)
        stored.timestamp = max(stored.timestamp or 0, max(record.timestamp or 0 for record in records))
        if not stored.last_record or records[-1].offset > stored.last_record.offset:
            stored.last_record = RecordFingerprint.of(records[-1])

    async def _skip_lost(
        self, consumer: Any, writer: CheckpointWriter, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        position = await consumer.position(self._input)
        earliest, _ = await input_log.bounds(consumer, self._input)
        if earliest <= position:
            await self._resume_after_cut(consumer, writer, streams, stored, position)
            return
        consumer.seek(self._input, earliest)
        lost = earliest - position
        self._engine.durability.lost_records += lost
        logs.warning("records are gone; their streams have a break", partition=self.number, lost=lost)
        lost_to_all = max(earliest - max(position, stored.offset or 0), 0)
        await self._engine.change_streams(streams.interrupt, lost_to_all, earliest)

    async def _resume_after_cut(
        self,
        consumer: Any,
        writer: CheckpointWriter,
        streams: PartitionStreams,
        stored: PartitionState,
        position: int,
    ) -> None:
        read_to = max(position, stored.last_record.offset + 1 if stored.last_record else 0)
        offset = await input_log.first_unread(consumer, self._input, read_to, stored.timestamp)
        self._engine.durability.log_resets += 1
        message = "the input's log was cut short or made anew; its streams have a break"
        logs.warning(message, partition=self.number, had_read_to=read_to, resumes_at=offset)
        await self._engine.change_streams(streams.interrupt)
        stored.stream_offsets = {
            stream: min(stored.stream_offsets.get(stream, stored.offset or 0), offset)
            for stream in streams.unrestored
        }
        # The old record stays until no stream has an offset in the old log, so a failure starts this again.
        await self._write(writer, streams, stored, offset, always=True)
        stored.last_record = None
        await self._write(writer, streams, stored, offset, always=True)
        consumer.seek(self._input, offset)

    async def _checkpoint(
        self,
        consumer: Any,
        writer: CheckpointWriter,
        streams: PartitionStreams,
        stored: PartitionState,
        offset: int,
    ) -> bool:
        """Returns whether the partition has moved on, or has nothing left to read."""
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            # Asking also shows that the broker is there: no stream is idle while its events cannot reach us.
            end = (await consumer.end_offsets([self._input]))[self._input]
        # The high-water mark also counts the records behind another producer's open transaction.
        self.lag = max(end - offset, (consumer.highwater(self._input) or 0) - offset, 0)
        if self._settings.idle_timeout and not self.lag:
            await self._engine.change_streams(streams.expire, time.monotonic() - self._settings.idle_timeout)
        return await self._write(writer, streams, stored, offset) or not self.lag

    async def _write(
        self,
        writer: CheckpointWriter,
        streams: PartitionStreams,
        stored: PartitionState,
        offset: int,
        always: bool = False,
    ) -> bool:
        changes = await self._engine.run_on_worker(streams.take_changes)
        if not (always or changes.snapshots or offset != stored.offset):
            return False
        async for saved in writer.write(changes, offset):
            self._is_failing, self._progress_due = False, time.monotonic()
            await self._engine.run_on_worker(streams.note_saved, saved)
        return True
