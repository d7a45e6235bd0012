"""Owning one input partition, so that each of its events affects a model exactly once.

1. Take the partition's transactional id, which fences any earlier owner and aborts its open checkpoint.
2. Restore the trackers and the input offset from the state topic.
3. Track records from that offset on.
4. Commit changed trackers, their updates and the offset in one transaction.

If any step fails, the trackers are thrown away and it all starts again from 1. Trackers are deterministic,
so reading the same records again gives the same models. A restored tracker is stored whole at first, so
nothing is ever added to a journal after a transaction whose outcome is unknown.
"""

import asyncio
import time
from contextlib import AsyncExitStack
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    client_options,
    enqueue,
    producer_options,
    retry_with_backoff,
    started,
)
from streamfit.service.kafka.partition_streams import PartitionStreams
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import PartitionState, RecordFingerprint
from streamfit.service.kafka.topics import ensure_topics
from streamfit.service.kafka.update_records import SOURCE_HEADER, model_records
from streamfit.service.settings import Settings

# aiokafka decodes on the event loop, so a round's records are taken in slices of a few milliseconds.
_RECORDS_A_ROUND, _RECORDS_A_SLICE = 20_000, 2000
# Checkpoints take at most this fraction of the time, however many streams have changed.
_MAX_CHECKPOINT_FRACTION = 0.25
# The slowest writing that a checkpoint's timeout allows for.
_MIN_SNAPSHOTS_A_SECOND = 20
# Several of the largest records in one fetch, so that a backlog is not read one request at a time.
_FETCH_BYTES = 4 << 20
_TOPIC_RECREATED = "the topic was made anew; it is read from its start, and its streams have a break"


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
        self._finishing = self._has_failed = False

    async def run(self) -> None:
        await retry_with_backoff(
            self._restore_and_track,
            "a partition starts again from its checkpoint",
            self._failed,
            partition=self.number,
        )

    def finish(self) -> None:
        """Make `run` return, after a last checkpoint."""
        self._finishing = True

    def _failed(self) -> None:
        self._has_failed = True
        self._engine.durability.failures["kafka"] += 1

    async def _restore_and_track(self) -> None:
        kafka, engine = self._kafka, self._engine
        if self._has_failed:
            await ensure_topics(kafka)  # the broker may have come back without them
        reader = RecordReader(kafka, self._settings.unit, self._settings.max_line_bytes)
        streams, stored = (
            PartitionStreams(engine.streams, self.number, reader),
            PartitionState(kafka.group, kafka.topic),
        )
        async with AsyncExitStack() as clients:
            try:
                producer = AIOKafkaProducer(**producer_options(kafka), transactional_id=self.source_id)
                await clients.enter_async_context(started(producer))
                consumer = await clients.enter_async_context(started(self._consumer("read_committed")))
                await self._read_state(consumer, stored)
                await engine.change_streams(streams.restore, stored.take_snapshots())
                async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
                    await self._seek_to_checkpoint(consumer, streams, stored)
                self.streams, self.restored = streams, True
                engine.durability.checkpointed[self.source_id] = time.monotonic()
                logs.info("partition restored", partition=self.number, offset=stored.offset)
                await self._track(consumer, producer, streams, stored)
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

    async def _read_state(self, consumer: Any, stored: PartitionState) -> None:
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS) as deadline:
            # A read_committed consumer's end stops short of a transaction whose commit marker has yet to
            # be written, and would miss the last checkpoint.
            async with started(self._consumer("read_uncommitted")) as unfiltered:
                end = (await unfiltered.end_offsets([self._state]))[self._state]
            consumer.assign([self._state])
            consumer.seek(self._state, (await consumer.beginning_offsets([self._state]))[self._state])
            while await consumer.position(self._state) < end:
                for record in (await consumer.getmany(timeout_ms=POLL_MILLISECONDS)).get(self._state, []):
                    stored.read(record.key, record.value)
                    deadline.reschedule(asyncio.get_running_loop().time() + BROKER_TIMEOUT_SECONDS)

    async def _seek_to_checkpoint(
        self, consumer: Any, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        consumer.assign([self._input])
        earliest = (await consumer.beginning_offsets([self._input]))[self._input]
        if stored.offset is None:
            stored.offset = earliest
        elif (
            stored.last_record
            and stored.last_record.offset >= earliest
            and not await self._input_has(consumer, stored.last_record)
        ):
            logs.warning(_TOPIC_RECREATED, partition=self.number)
            await self._engine.change_streams(streams.interrupt)
            stored.offset, stored.last_record = earliest, None
        consumer.seek(self._input, stored.offset)

    async def _input_has(self, consumer: Any, last_record: RecordFingerprint) -> bool:
        """Whether the input still has this record at its offset. If not, the topic was recreated."""
        if (await consumer.end_offsets([self._input]))[self._input] <= last_record.offset:
            return False
        consumer.seek(self._input, last_record.offset)
        found = RecordFingerprint.of(await consumer.getone())
        return found == last_record or found.offset > last_record.offset  # or compaction deleted it

    async def _track(
        self, consumer: Any, producer: Any, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        engine, due = self._engine, time.monotonic() + self._settings.checkpoint_interval
        last_seconds = 0.0
        while True:
            records, next_are_lost = await self._poll(consumer)
            if records:
                engine.received_bytes["kafka"] += sum(
                    max(record.serialized_value_size, 0) for record in records
                )
                await engine.change_streams(streams.track, records)
                stored.last_record = RecordFingerprint.of(records[-1])
            if next_are_lost:
                await self._skip_lost(consumer, streams)
                stored.last_record = None
                continue
            offset = await consumer.position(self._input)
            self.lag = None if (end := consumer.highwater(self._input)) is None else max(end - offset, 0)
            if (finishing := self._finishing) or (
                time.monotonic() >= due and not streams.defers_checkpoint(due)
            ):
                began = time.monotonic()
                await self._checkpoint(consumer, producer, streams, stored, offset)
                now = engine.durability.checkpointed[self.source_id] = time.monotonic()
                # The lesser of the last two durations, since one slow checkpoint may only be an outage.
                cost, last_seconds = min(now - began, last_seconds), now - began
                due = now + max(self._settings.checkpoint_interval, cost * (1 / _MAX_CHECKPOINT_FRACTION - 1))
                if finishing:
                    return

    async def _poll(self, consumer: Any) -> tuple[list[Any], bool]:
        """A round's records, and whether the ones that follow them are gone."""
        records: list[Any] = []
        while len(records) < _RECORDS_A_ROUND:
            wait = 0 if records else POLL_MILLISECONDS
            try:
                batches = await consumer.getmany(timeout_ms=wait, max_records=_RECORDS_A_SLICE)
            except OffsetOutOfRangeError:
                return records, True
            records += (some := batches.get(self._input, []))
            if len(some) < _RECORDS_A_SLICE:
                break
            await asyncio.sleep(0)
        return records, False

    async def _skip_lost(self, consumer: Any, streams: PartitionStreams) -> None:
        earliest = (await consumer.beginning_offsets([self._input]))[self._input]
        lost = earliest - await consumer.position(self._input)
        consumer.seek(self._input, earliest)
        if lost < 0:
            logs.warning(_TOPIC_RECREATED, partition=self.number)
        else:
            self._engine.durability.lost_records += lost
            logs.warning("records are gone; their streams have a break", partition=self.number, lost=lost)
        await self._engine.change_streams(streams.interrupt, max(lost, 0))

    async def _checkpoint(
        self, consumer: Any, producer: Any, streams: PartitionStreams, stored: PartitionState, offset: int
    ) -> None:
        kafka, engine = self._kafka, self._engine
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            # Asking also shows that the broker is there: no stream is idle while its events cannot reach us.
            end = (await consumer.end_offsets([self._input]))[self._input]
        self.lag = max(end - offset, 0)
        if self._settings.idle_timeout and not self.lag:
            await engine.change_streams(streams.expire, time.monotonic() - self._settings.idle_timeout)
        changes = await engine.run_on_worker(streams.take_changes)
        if not changes.snapshots and offset == stored.offset:
            return
        models = await asyncio.to_thread(model_records, changes.updates, changes.gone)
        headers = [(SOURCE_HEADER, self.source_id.encode())]
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS + len(changes.snapshots) / _MIN_SNAPSHOTS_A_SECOND):
            await producer.begin_transaction()
            sent = [
                await enqueue(producer, kafka.state_topic, value, key, partition=self.number)
                for key, value in stored.records(offset, changes.snapshots)
            ]
            sent += [
                await enqueue(producer, kafka.models_topic, value, key, headers=headers)
                for key, value in models
            ]
            await asyncio.gather(*sent)
            # The group's offset is only for lag monitors. Restoring uses the one in the state topic.
            await producer.send_offsets_to_transaction({self._input: offset}, kafka.group)
            await producer.commit_transaction()
