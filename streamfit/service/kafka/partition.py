"""Owning one input partition, so that each of its events affects a model exactly once.

1. Take the partition's transactional id, which fences any earlier owner and aborts its open checkpoint.
2. Restore the trackers and the input offset from the state topic.
3. Track records from that offset on.
4. Commit changed trackers, their updates and the offset in one transaction.

If any step fails, the trackers are thrown away and it all starts again from 1. Trackers are deterministic,
so reading the same records again gives the same models.
"""

import asyncio
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamfit.service import logs
from streamfit.service.http.documents import document_of, to_json
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.connection import (
    PATIENCE_SECONDS,
    client_options,
    enqueue,
    ensure_topics,
    keep_trying,
    producer_options,
    started,
)
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.share import Share
from streamfit.service.kafka.state import Landmark, PartitionState, Record
from streamfit.service.settings import Settings
from streamfit.tracking.update import Update

# On each update, this header names its publisher: `GROUP/TOPIC/PARTITION`, or `socket/ID`.
SOURCE_HEADER = "streamfit-source"
_POLL_MILLISECONDS = 100
# aiokafka decodes on the event loop, so a round's records are taken in slices of a few milliseconds.
_RECORDS_A_ROUND, _RECORDS_A_SLICE = 20_000, 2000
# Checkpoints take at most this share of the time, however many streams have changed.
_CHECKPOINT_SHARE = 0.25
_MADE_ANEW = "the topic was made anew; it is read from its start, and its streams have a break"


def model_records(updates: Iterable[Update], gone: Iterable[str]) -> list[Record]:
    """For the models topic. Building documents runs kernels, so keep this off the event loop."""
    documents = filter(None, map(document_of, updates))
    tombstones: list[Record] = [(name.encode(), None) for name in gone]
    return tombstones + [(document["stream"].encode(), to_json(document)) for document in documents]


class Partition:
    def __init__(self, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine) -> None:
        self.number, self.source = number, f"{kafka.group}/{kafka.topic}/{number}"
        self.share: Share | None = None
        self.restored = False
        self.lag: int | None = None
        self._settings, self._kafka, self._engine = settings, kafka, engine
        self._input, self._state = (
            TopicPartition(kafka.topic, number),
            TopicPartition(kafka.state_topic, number),
        )
        self._finishing = self._has_failed = False

    async def run(self) -> None:
        await keep_trying(
            self._own, "a partition starts again from its checkpoint", self._failed, partition=self.number
        )

    def finish(self) -> None:
        """Make `run` return, after a last checkpoint."""
        self._finishing = True

    def _failed(self) -> None:
        self._has_failed = True
        self._engine.health.failures["kafka"] += 1

    async def _own(self) -> None:
        kafka, engine = self._kafka, self._engine
        if self._has_failed:
            await ensure_topics(kafka)  # the broker may have come back without them
        reader = RecordReader(kafka, self._settings.unit, self._settings.max_line_bytes)
        share, stored = Share(engine.streams, self.number, reader), PartitionState(kafka.group, kafka.topic)
        async with AsyncExitStack() as clients:
            try:
                producer = AIOKafkaProducer(**producer_options(kafka), transactional_id=self.source)
                await clients.enter_async_context(started(producer))
                consumer = await clients.enter_async_context(started(self._consumer("read_committed")))
                await self._read_state(consumer, stored)
                await engine.perform(share.restore, stored.take_snapshots())
                async with asyncio.timeout(PATIENCE_SECONDS):
                    await self._resume(consumer, share, stored)
                self.share, self.restored = share, True
                engine.health.checkpointed[self.source] = time.monotonic()
                logs.info("partition restored", partition=self.number, offset=stored.offset)
                await self._follow(consumer, producer, share, stored)
            finally:
                self.share, self.restored, self.lag = None, False, None
                await asyncio.shield(engine.perform(share.release))

    def _consumer(self, isolation: str) -> Any:
        return AIOKafkaConsumer(
            **client_options(self._kafka),
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level=isolation,
            fetch_max_wait_ms=_POLL_MILLISECONDS,
            max_partition_fetch_bytes=4 << 20,
        )

    async def _read_state(self, consumer: Any, stored: PartitionState) -> None:
        async with asyncio.timeout(PATIENCE_SECONDS) as deadline:
            # The very end, past any transaction whose marker is still on its way.
            async with started(self._consumer("read_uncommitted")) as unfiltered:
                end = (await unfiltered.end_offsets([self._state]))[self._state]
            consumer.assign([self._state])
            consumer.seek(self._state, (await consumer.beginning_offsets([self._state]))[self._state])
            while await consumer.position(self._state) < end:
                for record in (await consumer.getmany(timeout_ms=_POLL_MILLISECONDS)).get(self._state, []):
                    stored.read(record.key, record.value)
                    deadline.reschedule(asyncio.get_running_loop().time() + PATIENCE_SECONDS)

    async def _resume(self, consumer: Any, share: Share, stored: PartitionState) -> None:
        consumer.assign([self._input])
        earliest = (await consumer.beginning_offsets([self._input]))[self._input]
        if stored.offset is None:
            stored.offset = earliest
        elif (
            stored.landmark
            and stored.landmark.offset >= earliest
            and not await self._finds(consumer, stored.landmark)
        ):
            logs.warning(_MADE_ANEW, partition=self.number)
            await self._engine.perform(share.interrupt)
            stored.offset, stored.landmark = earliest, None
        consumer.seek(self._input, stored.offset)

    async def _finds(self, consumer: Any, landmark: Landmark) -> bool:
        if (await consumer.end_offsets([self._input]))[self._input] <= landmark.offset:
            return False
        consumer.seek(self._input, landmark.offset)
        found = Landmark.of(await consumer.getone())
        return found == landmark or found.offset > landmark.offset  # compaction may have taken it

    async def _follow(self, consumer: Any, producer: Any, share: Share, stored: PartitionState) -> None:
        engine, due = self._engine, time.monotonic() + self._settings.checkpoint_interval
        last_seconds = 0.0
        while True:
            records, next_are_lost = await self._poll(consumer)
            if records:
                engine.received_bytes["kafka"] += sum(
                    max(record.serialized_value_size, 0) for record in records
                )
                await engine.perform(share.track, records)
                stored.landmark = Landmark.of(records[-1])
            if next_are_lost:
                await self._skip_lost(consumer, share)
                stored.landmark = None
                continue
            offset = await consumer.position(self._input)
            self.lag = None if (end := consumer.highwater(self._input)) is None else max(end - offset, 0)
            if (finishing := self._finishing) or time.monotonic() >= due:
                began = time.monotonic()
                await self._checkpoint(consumer, producer, share, stored, offset)
                now = engine.health.checkpointed[self.source] = time.monotonic()
                # One slow checkpoint may only have waited out the broker's absence; two show a real cost.
                cost, last_seconds = min(now - began, last_seconds), now - began
                due = now + max(self._settings.checkpoint_interval, cost * (1 / _CHECKPOINT_SHARE - 1))
                if finishing:
                    return

    async def _poll(self, consumer: Any) -> tuple[list[Any], bool]:
        """A round's records, and whether the ones that follow them are gone."""
        records: list[Any] = []
        while len(records) < _RECORDS_A_ROUND:
            wait = 0 if records else _POLL_MILLISECONDS
            try:
                batches = await consumer.getmany(timeout_ms=wait, max_records=_RECORDS_A_SLICE)
            except OffsetOutOfRangeError:
                return records, True
            records += (some := batches.get(self._input, []))
            if len(some) < _RECORDS_A_SLICE:
                break
            await asyncio.sleep(0)
        return records, False

    async def _skip_lost(self, consumer: Any, share: Share) -> None:
        earliest = (await consumer.beginning_offsets([self._input]))[self._input]
        lost = earliest - await consumer.position(self._input)
        consumer.seek(self._input, earliest)
        if lost < 0:
            logs.warning(_MADE_ANEW, partition=self.number)
        else:
            self._engine.health.lost_records += lost
            logs.warning("records are gone; their streams have a break", partition=self.number, lost=lost)
        await self._engine.perform(share.interrupt)

    async def _checkpoint(
        self, consumer: Any, producer: Any, share: Share, stored: PartitionState, offset: int
    ) -> None:
        kafka, engine = self._kafka, self._engine
        async with asyncio.timeout(PATIENCE_SECONDS):
            # Asking also shows that the broker is there: no stream is idle while its events cannot reach us.
            end = (await consumer.end_offsets([self._input]))[self._input]
        self.lag = max(end - offset, 0)
        if self._settings.idle_timeout and not self.lag:
            await engine.perform(share.expire, time.monotonic() - self._settings.idle_timeout)
        changes = await engine.on_worker(share.take_changes)
        if not changes.snapshots and offset == stored.offset:
            return
        models = await asyncio.to_thread(model_records, changes.updates, changes.gone)
        headers = [(SOURCE_HEADER, self.source.encode())]
        async with asyncio.timeout(PATIENCE_SECONDS + len(changes.snapshots) / 20):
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
            # The group's offsets are for lag monitors; the state topic has the one that counts.
            await producer.send_offsets_to_transaction({self._input: offset}, kafka.group)
            await producer.commit_transaction()
