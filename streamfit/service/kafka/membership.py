"""Membership of the consumer group, which only decides which partitions this daemon owns."""

import asyncio
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener
from aiokafka.coordinator.assignors.range import RangePartitionAssignor

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.cluster.connection import client_options, retry_with_backoff, started
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.models_topic import ModelsTopic
from streamfit.service.kafka.owner import PartitionOwner
from streamfit.service.kafka.partition import Partition
from streamfit.service.kafka.repartition.stages import Stages
from streamfit.service.kafka.repartition.topics import ensure_internal_topics
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.settings import Settings
from streamfit.service.streams.publisher import Publisher

# How often the broker is asked whether it is there, and how long it has to answer. /readyz lags by both.
_PROBE_SECONDS, _PROBE_TIMEOUT_SECONDS = 1.0, 5.0
# How long a stop waits for the last checkpoints. Without them, the next owner reads the records again.
_LAST_CHECKPOINT_SECONDS = 10.0
# Members learn of a rebalance from their heartbeats, so these must be frequent.
_MAX_HEARTBEAT_MILLISECONDS = 1000
# How soon partitions that are added to the topic are noticed.
_METADATA_MILLISECONDS = 30_000


class GroupMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, settings: Settings, kafka: KafkaSettings, engine: Engine, publisher: Publisher
    ) -> None:
        client_options(kafka)  # an unreadable certificate should stop the daemon from starting
        self._settings, self._kafka, self._engine = settings, kafka, engine
        # What runs for the assigned partitions, by its label in the lag metric.
        self._owned: dict[str, tuple[PartitionOwner[Any], asyncio.Task[None]]] = {}
        self._stages = Stages(settings, kafka, engine)
        self._internal_partitions = 0
        self._leaving: set[asyncio.Task[None]] = set()
        self._models = ModelsTopic(
            kafka,
            engine,
            publisher,
            lambda: [owned for owned, _ in self._owned.values() if isinstance(owned, Partition)],
        )
        self._consumer: Any = None
        self._joined = self._closing = False
        self._tasks: list[asyncio.Task[None]] = []
        engine.durability.kafka_lag = self._lags

    @property
    def readiness(self) -> str:
        if not (self._engine.durability.kafka_connected and self._joined):
            return "connecting"
        states = (partition.readiness for partition, _ in self._owned.values())
        return min(states, key=("restoring", "stalled", "ready").index, default="ready")

    def start(self) -> None:
        self._engine.durability.kafka_connected = False
        self._tasks.append(
            asyncio.create_task(retry_with_backoff(self._stay_in_group, "Kafka cannot be used", self._failed))
        )

    def apply_settings(self) -> None:
        self._stages.apply_settings()

    async def close(self) -> None:
        """Checkpoint, and only then leave the group, so that the next owner has nothing to redo."""
        self._closing = True
        for partition, _ in self._owned.values():
            partition.finish()
        last = [task for partition, task in self._owned.values() if partition.restored]
        if last := [*last, asyncio.create_task(self._models.flushed())] if self._joined else []:
            await asyncio.wait(last, timeout=_LAST_CHECKPOINT_SECONDS)
        tasks = [*self._tasks, *self._leaving, *last, *(task for _, task in self._owned.values())]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=_LAST_CHECKPOINT_SECONDS)

    def on_partitions_revoked(self, revoked: Any) -> None:
        """Keep tracking: most partitions are assigned again at once, and a new owner fences this one."""

    def on_partitions_assigned(self, assigned: Any) -> None:
        # Each partition has a consumer of its own, which reads from the checkpoint's offset.
        self._consumer.pause(*assigned)
        self._joined = True
        self._set_partitions({partition.partition for partition in assigned})

    def _set_partitions(self, numbers: set[int]) -> None:
        for label in [label for label, (owned, _) in self._owned.items() if owned.number not in numbers]:
            partition, task = self._owned.pop(label)
            task.cancel()
            self._leaving.add(task)
            task.add_done_callback(self._leaving.discard)
            self._engine.durability.checkpointed.pop(partition.source_id, None)
        for number in () if self._closing else numbers - {owned.number for owned, _ in self._owned.values()}:
            for label, partition in self._owners_of(number).items():
                self._owned[label] = partition, asyncio.create_task(partition.run())
        logs.info("partitions assigned", partitions=",".join(map(str, sorted(numbers))) or "none")

    def _owners_of(self, number: int) -> dict[str, PartitionOwner[Any]]:
        if self._kafka.repartition:
            return self._stages.of(number, self._internal_partitions)
        return {str(number): Partition(number, self._settings, self._kafka, self._engine)}

    def _lags(self) -> dict[str, float | None]:
        return {label: partition.lag for label, (partition, _) in self._owned.copy().items()}

    def _failed(self) -> None:
        self._engine.durability.kafka_connected = self._joined = False
        self._engine.durability.failures["kafka"] += 1

    async def _stay_in_group(self) -> None:
        kafka = self._kafka
        await self._engine.compiled.wait()
        await ensure_topics(kafka)
        if kafka.repartition:
            self._internal_partitions = await ensure_internal_topics(kafka)
        if len(self._tasks) == 1:  # only this task so far, so the models topic's have not been started
            self._tasks += map(asyncio.create_task, (self._models.publish(), self._models.watch()))
        session = int(kafka.session_timeout * 1000)
        self._consumer = AIOKafkaConsumer(
            **client_options(kafka),
            group_id=kafka.group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=session,
            heartbeat_interval_ms=min(session // 4, _MAX_HEARTBEAT_MILLISECONDS),
            metadata_max_age_ms=_METADATA_MILLISECONDS,
            partition_assignment_strategy=[RangePartitionAssignor],
        )
        self._consumer.subscribe([kafka.topic], listener=self)
        try:
            async with started(self._consumer) as consumer:
                while True:
                    # Everything is paused; polling keeps the membership and raises its errors.
                    await consumer.getmany(timeout_ms=int(_PROBE_SECONDS * 1000))
                    self._engine.durability.kafka_connected = await _broker_answers(consumer)
        finally:
            if not self._closing:
                self._set_partitions(set())


async def _broker_answers(consumer: Any) -> bool:
    try:
        async with asyncio.timeout(_PROBE_TIMEOUT_SECONDS):
            await consumer.topics()
    except Exception:
        return False
    return True
