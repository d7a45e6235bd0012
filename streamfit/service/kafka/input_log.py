"""Reading an input partition whose log may lose its start to retention, or its end to an unclean election."""

import asyncio
from collections.abc import Callable
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamfit.service.kafka.cluster.connection import BROKER_TIMEOUT_SECONDS, POLL_MILLISECONDS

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


async def was_replaced(
    consumer: Any, partition: TopicPartition, offset: int, is_same: Callable[[Any], bool]
) -> bool:
    """Whether the log ends before the record read at this offset, or has another. It moves the consumer."""
    earliest, end = await bounds(consumer, partition)
    if not earliest <= offset < end:
        return offset >= end
    consumer.seek(partition, offset)
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        while await consumer.position(partition) <= offset:
            batches = await consumer.getmany(timeout_ms=POLL_MILLISECONDS, max_records=1)
            for record in batches.get(partition, []):
                return record.offset == offset and not is_same(record)
    return False  # compaction deleted it


async def first_unread(consumer: Any, partition: TopicPartition, read_to: int, timestamp: int | None) -> int:
    """Where to go on in a log that was cut or made anew: at the first record newer than all those read."""
    earliest, end = await bounds(consumer, partition)
    if timestamp is None:
        return earliest
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        newer = (await consumer.offsets_for_times({partition: max(timestamp + 1, 0)}))[partition]
    return max(earliest, min(newer.offset if newer else end, read_to))
