"""Merging one partition of the batches topic into the merged topic. Its position is `Merge.state`.

How events interleave depends on when they arrive. Writing the outcome down, as wire lines, gives the trackers
the same input however often they are restored, just as a keyed topic does.
"""

import asyncio
import time
from collections.abc import Iterator
from typing import Any

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete
from aiokafka.errors import BrokerResponseError, OffsetOutOfRangeError, TopicAuthorizationFailedError

from streamfit.formats.wire.writer import encode
from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka import input_log
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    client_options,
    started,
)
from streamfit.service.kafka.repartition.merge import Merge
from streamfit.service.kafka.repartition.relay import Output, Relay, StoredPosition
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import PART_BYTES
from streamfit.service.kafka.state_log import StateLog
from streamfit.service.settings import Settings
from streamfit.support.errors import InputError

# Used records are deleted, and new input partitions looked for, once in this many checkpoint intervals.
_UPKEEP_INTERVALS = 10


class Merger(Relay):
    def __init__(self, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine) -> None:
        super().__init__("merge", kafka.batches_topic, number, settings, kafka, engine)
        self._sources: list[TopicPartition] = []

    async def _process(self, consumer: Any, state_log: StateLog, stored: StoredPosition) -> None:
        merge = Merge((await input_log.bounds(consumer, self._input))[0], stored.decoded() or ())
        saved, upkeep_at = merge.first_needed, 0.0
        async with started(AIOKafkaAdminClient(**client_options(self._kafka))) as admin:
            while not self._finishing:
                if is_upkeep := time.monotonic() >= upkeep_at:
                    upkeep_at = time.monotonic() + _UPKEEP_INTERVALS * self._settings.checkpoint_interval
                    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
                        await self._find_sources(admin)
                        merge.lower_barrier(await self._input_ends(consumer))
                        await self._delete_used(admin, saved)
                is_behind = await self._read(consumer, merge)
                if merge.needs_barrier:
                    merge.set_barrier(await self._input_ends(consumer))
                outputs = await asyncio.to_thread(list, self._released(merge))
                # Rounds without events are saved now and then, so that they can be deleted too.
                if outputs or (is_upkeep and merge.first_needed != saved):
                    saved = merge.first_needed
                    await self._commit(state_log, self._kafka.merged_topic, outputs, merge.state(), saved)
                end = consumer.highwater(self._input)
                self.lag = None if end is None else max(end - merge.first_needed, 0)
                self.restored = True
                if outputs or not merge.held_bytes:
                    self._note_checkpoint(self._gather_seconds)
                if not is_behind:
                    await asyncio.sleep(self._gather_seconds)

    async def _read(self, consumer: Any, merge: Merge) -> bool:
        """Read one fetch, and say whether there is more to do at once."""
        if (offset := merge.next_offset) is None:
            await asyncio.sleep(POLL_MILLISECONDS / 1000)
            return True
        if self.lag is None or offset != await consumer.position(self._input):
            consumer.seek(self._input, offset)
        try:
            records = (await consumer.getmany(timeout_ms=POLL_MILLISECONDS)).get(self._input, [])
        except OffsetOutOfRangeError:
            raise InputError(
                f"partition {self.number} of {self._input.topic} has lost offset {offset}, which was not yet "
                "merged; start over with a new group"
            ) from None
        position = await consumer.position(self._input)
        await asyncio.to_thread(merge.read, records, position)
        return bool(position < (consumer.last_stable_offset(self._input) or 0))

    def _released(self, merge: Merge) -> Iterator[Output]:
        for stream, stamps in merge.release():
            lines, start = encode(stream, stamps), 0
            while start < len(lines):
                end = lines.rindex(b"\n", start, start + PART_BYTES) + 1
                yield self.number, stream.encode(), lines[start:end]
                start = end

    async def _find_sources(self, admin: Any) -> None:
        (topic,) = await admin.describe_topics([self._kafka.topic])
        if not topic["partitions"]:
            raise InputError(f"the broker lists no partitions of {self._kafka.topic}")
        self._sources = [TopicPartition(topic["topic"], each["partition"]) for each in topic["partitions"]]

    async def _input_ends(self, consumer: Any) -> dict[int, int]:
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            ends = await consumer.end_offsets(self._sources)
        return {source.partition: end for source, end in ends.items()}

    async def _delete_used(self, admin: Any, first_needed: int) -> None:
        merged = TopicPartition(self._kafka.merged_topic, self.number)
        try:
            tracked = await admin.list_consumer_group_offsets(self._kafka.group, partitions=[merged])
            used = {self._input: first_needed} | {each: at.offset for each, at in tracked.items()}
            await admin.delete_records({each: RecordsToDelete(at) for each, at in used.items() if at > 0})
        except BrokerResponseError as error:
            is_refused = isinstance(error, TopicAuthorizationFailedError)
            logs.warning(
                "used records cannot be deleted, so the internal topics grow",
                cause="the right Delete on them is missing" if is_refused else type(error).__name__,
                topics=f"{self._input.topic},{merged.topic}",
            )
