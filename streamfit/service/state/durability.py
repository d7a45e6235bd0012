"""How well saving to the state folder and to Kafka is keeping up, for the metrics."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol


class OwnedPartition(Protocol):
    number: int

    @property
    def readiness(self) -> str: ...

    @property
    def blocked_streams(self) -> dict[str, int]: ...


@dataclass
class Durability:
    # When the store, and each owned partition, was last known to be saved (monotonic seconds).
    checkpointed: dict[str, float] = field(default_factory=dict)
    # Steps that failed and will be tried again, under "kafka" or "store".
    failures: Counter[str] = field(default_factory=Counter)
    is_awaited: asyncio.Event = field(default_factory=asyncio.Event)  # the store should be saved at once
    kafka_connected: bool | None = None  # None without Kafka
    kafka_lag: Callable[[], dict[str, float | None]] = dict  # unread records, by partition
    lost_records: int = 0  # deleted by retention before they were read
    log_resets: int = 0  # times that an input partition's log was cut short or made anew
    partitions: set[OwnedPartition] = field(default_factory=set)
    too_large_from_sockets: set[str] = field(default_factory=set)  # streams left off the models topic
