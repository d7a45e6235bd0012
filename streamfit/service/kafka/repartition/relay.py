"""What forwarding and merging share: reading one partition and writing to a topic, exactly once.

Each transaction holds the records written and the relay's position. The position is one record in the state
topic's partition of the same number: its key is the JSON array [group, "TOPIC/STEP"], and its value is the
line `streamfit.relay/1` and then zlib of JSON.
"""

import asyncio
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.cluster.connection import enqueue
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.owner import PartitionOwner
from streamfit.service.kafka.repartition.topics import ensure_internal_topics
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state_log import StateLog
from streamfit.service.settings import Settings
from streamfit.support.errors import InputError

FORMAT = b"streamfit.relay/1"
# Each relay gathers records for this part of checkpoint_interval, so that the two add half of it in delay.
_GATHER_SHARE = 0.25

Output = tuple[int, bytes | None, bytes]  # partition, key, value


def encode_position(position: object) -> bytes:
    return b"%b\n%b" % (FORMAT, zlib.compress(json.dumps(position).encode()))


def decode_position(value: bytes) -> Any:
    head, _, body = value.partition(b"\n")
    if head != FORMAT:
        raise InputError(f"the state topic holds the format {head[:40]!r}; it needs a newer streamfit")
    return json.loads(zlib.decompress(body))


@dataclass
class StoredPosition:
    key: bytes
    value: bytes | None = None

    def read(self, key: bytes | None, value: bytes | None, at: int, timestamp: int | None) -> None:
        if key == self.key:
            self.value = value

    def needed_from(self, start: int) -> int | None:
        return start if self.value else None

    def decoded(self) -> Any:
        return decode_position(self.value) if self.value else None


class Relay(PartitionOwner[StoredPosition]):
    # A merge fetches again what it had no room for, so large fetches would be wasted.
    _FETCH_BYTES = 1 << 20

    def __init__(
        self, step: str, topic: str, number: int, settings: Settings, kafka: KafkaSettings, engine: Engine
    ) -> None:
        super().__init__(topic, number, settings, kafka, engine)
        self._key = json.dumps([kafka.group, f"{topic}/{step}"]).encode()
        self._gather_seconds = settings.checkpoint_interval * _GATHER_SHARE

    def _new_state(self) -> StoredPosition:
        return StoredPosition(self._key)

    async def _ensure_topics(self) -> None:
        await ensure_topics(self._kafka)
        await ensure_internal_topics(self._kafka)

    async def _commit(
        self, state_log: StateLog, topic: str, outputs: Iterable[Output], position: object, offset: int
    ) -> None:
        async def send(producer: Any) -> None:
            sent = [await enqueue(producer, topic, value, key, partition=to) for to, key, value in outputs]
            await asyncio.gather(*sent)

        await state_log.commit([(self._key, encode_position(position))], send, offset)
