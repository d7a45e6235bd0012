"""How well saving to the state folder and to Kafka is keeping up, for the metrics."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Durability:
    # When the store, and each owned partition, was last known to be saved (monotonic seconds).
    checkpointed: dict[str, float] = field(default_factory=dict)
    # Steps that failed and will be tried again, under "kafka" or "store".
    failures: Counter[str] = field(default_factory=Counter)
    kafka_connected: bool | None = None  # None without Kafka
    kafka_lag: Callable[[], dict[str, float | None]] = dict  # unread records, by partition
    lost_records: int = 0  # deleted by retention before they were read
