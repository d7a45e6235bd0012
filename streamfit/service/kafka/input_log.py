"""Reading an input partition whose log may lose its start to retention, or its end to an unclean election."""

import asyncio
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamfit.service.kafka.cluster.connection import BROKER_TIMEOUT_SECONDS, POLL_MILLISECONDS
from streamfit.service.kafka.state import RecordFingerprint

# aiokafka decodes on the event loop, so a round's records are taken in slices of a few milliseconds.
_RECORDS_A_ROUND, _RECORDS_A_SLICE = 20_000, 2000


async def poll(consumer: Any, partition: TopicPartition) -> tuple[list[Any], bool]:
    """A round's records, and whether the ones that follow them are gone."""
    records: list[Any] = []
    while len(records) < _RECORDS_A_ROUND:
        wait = 0 if records else POLL_MILLISECONDS
        try:
            batches = await consumer.getmany(timeout_ms=wait, max_records=_RECORDS_A_SLICE)
        except OffsetOutOfRangeError:
            return records, True
        records += (some := batches.get(partition, []))
        if len(some) < _RECORDS_A_SLICE:
            break
        await asyncio.sleep(0)
    return records, False


async def bounds(consumer: Any, partition: TopicPartition) -> tuple[int, int]:
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        earliest = await consumer.beginning_offsets([partition])
        return earliest[partition], (await consumer.end_offsets([partition]))[partition]


async def was_replaced(consumer: Any, partition: TopicPartition, last: RecordFingerprint) -> bool:
    """Whether the log ends before this record, or has another in its place. It moves the consumer."""
    earliest, end = await bounds(consumer, partition)
    if not earliest <= last.offset < end:
        return last.offset >= end
    consumer.seek(partition, last.offset)
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        while await consumer.position(partition) <= last.offset:
            batches = await consumer.getmany(timeout_ms=POLL_MILLISECONDS, max_records=1)
            for record in batches.get(partition, []):
                return record.offset == last.offset and RecordFingerprint.of(record) != last
    return False  # compaction deleted it


async def first_unread(consumer: Any, partition: TopicPartition, read_to: int, timestamp: int | None) -> int:
    """Where to go on in a log that was cut or made anew: at the first record newer than all those read."""
    earliest, end = await bounds(consumer, partition)
    if timestamp is None:
        return earliest
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        newer = (await consumer.offsets_for_times({partition: max(timestamp + 1, 0)}))[partition]
    return max(earliest, min(newer.offset if newer else end, read_to))
