"""Tracking the streams of one input partition, so that each event affects a model exactly once.

A checkpoint commits each changed tracker together with its updates and its offset, and then the partition's
offset. Trackers are deterministic, so reading the same records again after a failure gives the same models. A
restored tracker is stored whole at first, so nothing is ever added to a journal after a transaction whose
outcome is unknown.
"""

import asyncio
import time
from typing import Any

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka import input_log
from streamfit.service.kafka.backlog import age_of
from streamfit.service.kafka.checkpoint_writer import CheckpointWriter
from streamfit.service.kafka.cluster.connection import BROKER_TIMEOUT_SECONDS
from streamfit.service.kafka.owner import PartitionOwner
from streamfit.service.kafka.partition_streams import PartitionStreams
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import PartitionState, RecordFingerprint
from streamfit.service.kafka.state_log import StateLog
from streamfit.service.kafka.update_records import ModelWriter
from streamfit.service.settings import Settings

# Checkpoints take at most this fraction of the time, however many streams have changed.
_MAX_CHECKPOINT_FRACTION = 0.25
# No election is quicker. aiokafka misses a log that is cut and grows again, so it is checked after a pause.
_ELECTION_SECONDS = 1.0


class Partition(PartitionOwner[PartitionState]):
    def __init__(self, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine) -> None:
        super().__init__(kafka.topic, number, settings, kafka, engine)
        self.streams: PartitionStreams | None = None
        self._models = ModelWriter(kafka.models_topic, self.source_id)

    @property
    def blocked_streams(self) -> dict[str, int]:
        streams = self.streams
        return {
            "unrestored": len(streams.unrestored) if streams else 0,
            "too_large": len(self._models.too_large),
        }

    def _new_state(self) -> PartitionState:
        return PartitionState(self._kafka.group, self._kafka.topic)

    async def _process(self, consumer: Any, state_log: StateLog, stored: PartitionState) -> None:
        reader = RecordReader(self._kafka, self._settings.unit, self._settings.max_line_bytes)
        streams = PartitionStreams(self._engine.streams, self.number, reader)
        try:
            earliest, end = await input_log.bounds(consumer, self._input)
            if end > (stored.offset or 0):
                streams.unread_seconds = age_of(stored.timestamp)
            await self._engine.change_streams(streams.restore, stored)
            if stored.offset is None:
                stored.offset = earliest
            self.streams, self.restored, self._progress_due = streams, True, time.monotonic()
            size = state_log.bytes_read
            logs.info("partition restored", partition=self.number, offset=stored.offset, bytes=size)
            await self._track(consumer, CheckpointWriter(state_log, stored, self._models), streams, stored)
        finally:
            self.streams, self.restored = None, False
            await asyncio.shield(self._engine.change_streams(streams.release))

    async def _was_replaced(self, consumer: Any, last: RecordFingerprint) -> bool:
        return await input_log.was_replaced(consumer, self._input, last.offset, last.matches)

    async def _track(
        self, consumer: Any, writer: CheckpointWriter, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        due = time.monotonic() + self._settings.checkpoint_interval
        last_seconds, polled_at = 0.0, time.monotonic()
        if stored.last_record and await self._was_replaced(consumer, stored.last_record):
            await self._resume_after_cut(consumer, writer, streams, stored, stored.offset or 0)
        else:
            consumer.seek(self._input, streams.first_needed())
        self._progress_due = due
        while True:
            records, next_are_lost = await input_log.poll(consumer, self._input)
            if records:
                if stored.last_record and time.monotonic() > polled_at + _ELECTION_SECONDS:
                    if await self._was_replaced(consumer, stored.last_record):
                        await self._resume_after_cut(consumer, writer, streams, stored, records[0].offset)
                        continue
                    consumer.seek(self._input, records[-1].offset + 1)
                    next_are_lost = False  # if they are, the next poll says so again
                polled_at = time.monotonic()
                await self._take(records, await self._unread(consumer), streams, stored)
            if next_are_lost:
                await self._skip_lost(consumer, writer, streams, stored)
                continue
            if streams.unread_seconds and not records and not await self._unread(consumer):
                await self._engine.change_streams(streams.note_unread, 0.0)
            offset = await consumer.position(self._input)
            self.lag = None if (end := consumer.highwater(self._input)) is None else max(end - offset, 0)
            if offset < (stored.offset or 0):  # a stream that had to wait is catching up
                if self._finishing:
                    return
            elif (finishing := self._finishing) or (
                (time.monotonic() >= due or streams.deletions.waiting) and not streams.defers_checkpoint(due)
            ):
                began = time.monotonic()
                has_progressed = await self._checkpoint(consumer, writer, streams, stored, offset)
                now = time.monotonic()
                # The lesser of the last two durations, since one slow checkpoint may only be an outage.
                cost, last_seconds = min(now - began, last_seconds), now - began
                due = now + max(self._settings.checkpoint_interval, cost * (1 / _MAX_CHECKPOINT_FRACTION - 1))
                if has_progressed:
                    self._note_checkpoint(due - now)
                    if not self._kafka.repartition:  # where an earlier step could be stalled unseen
                        streams.alive_until = due + BROKER_TIMEOUT_SECONDS
                if finishing:
                    return

    async def _unread(self, consumer: Any) -> int:
        """The committed records beyond the consumer's position, as of its last fetch."""
        end = consumer.last_stable_offset(self._input) or 0
        return int(max(end - await consumer.position(self._input), 0))

    async def _take(
        self, records: list[Any], unread: int, streams: PartitionStreams, stored: PartitionState
    ) -> None:
        self._engine.received_bytes["kafka"] += sum(
            max(record.serialized_value_size, 0) for record in records
        )
        await self._engine.change_streams(streams.track, records, unread)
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
        self._note_lost(earliest - position)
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
        offset = await self._offset_after_cut(consumer, read_to, stored.timestamp)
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
