"""Reading a partition's state, from no further back than is needed, however long the topic is."""

import asyncio
from collections.abc import Callable
from typing import Any

from aiokafka import TopicPartition

from streamfit.service.kafka.cluster.connection import BROKER_TIMEOUT_SECONDS, POLL_MILLISECONDS
from streamfit.service.kafka.state import PartitionState

# The position is usually just before the last commit marker. The search for it widens by this factor.
_TAIL_OFFSETS = 16


async def read_state(
    consumer: Any, partition: TopicPartition, end: int, new_state: Callable[[], PartitionState]
) -> tuple[PartitionState, int]:
    """The state that is committed before `end`, and how many bytes were read to find it."""
    consumer.assign([partition])
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
        earliest = (await consumer.beginning_offsets([partition]))[partition]
    start, size = max(earliest, end - _TAIL_OFFSETS), 0
    while True:
        stored = new_state()
        consumer.seek(partition, start)
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS) as deadline:
            while await consumer.position(partition) < end:
                for record in (await consumer.getmany(timeout_ms=POLL_MILLISECONDS)).get(partition, []):
                    stored.read(record.key, record.value, record.offset, record.timestamp)
                    size += len(record.key) + len(record.value or b"")
                    deadline.reschedule(asyncio.get_running_loop().time() + BROKER_TIMEOUT_SECONDS)
        if start == earliest or (stored.floor >= start and stored.is_complete):
            return stored, size
        if stored.offset is None:
            start = max(earliest, end - _TAIL_OFFSETS * (end - start))
        else:
            start = max(earliest, stored.floor) if stored.floor < start else earliest
