"""How the daemon's durable parts are doing, for the metrics."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Health:
    # When the store, and each owned partition, was last known to be saved (monotonic seconds).
    checkpointed: dict[str, float] = field(default_factory=dict)
    failures: Counter[str] = field(default_factory=Counter)
    kafka_connected: bool | None = None  # None without Kafka
    kafka_lag: Callable[[], dict[str, float | None]] = dict
    lost_records: int = 0
