"""Membership of the consumer group, which only decides which partitions this daemon owns."""

import asyncio
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener
from aiokafka.coordinator.assignors.range import RangePartitionAssignor

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.connection import client_options, ensure_topics, keep_trying, started
from streamfit.service.kafka.models import ModelsTopic
from streamfit.service.kafka.partition import Partition
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.settings import Settings
from streamfit.service.streams.hub import Hub

_PROBE_SECONDS, _PROBE_PATIENCE_SECONDS = 1.0, 5.0
_LAST_CHECKPOINT_SECONDS = 10.0


class KafkaSource(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, settings: Settings, kafka: KafkaSettings, engine: Engine, hub: Hub) -> None:
        client_options(kafka)  # an unreadable certificate should stop the daemon from starting
        self._settings, self._kafka, self._engine = settings, kafka, engine
        self._owned: dict[int, tuple[Partition, asyncio.Task[None]]] = {}
        self._leaving: set[asyncio.Task[None]] = set()
        self._models = ModelsTopic(kafka, engine, hub, lambda: [owned for owned, _ in self._owned.values()])
        self._member: Any = None
        self._joined = self._closing = False
        self._tasks: list[asyncio.Task[None]] = []
        engine.health.kafka_lag = self._lags

    @property
    def readiness(self) -> str:
        if not (self._engine.health.kafka_connected and self._joined):
            return "connecting"
        return "ready" if all(partition.restored for partition, _ in self._owned.values()) else "restoring"

    def start(self) -> None:
        self._engine.health.kafka_connected = False
        self._tasks.append(
            asyncio.create_task(keep_trying(self._belong, "Kafka cannot be used", self._failed))
        )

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
        """Nothing yet: most partitions come straight back, and a new owner fences us in any case."""

    def on_partitions_assigned(self, assigned: Any) -> None:
        # Each partition has a consumer of its own, which reads from the checkpoint's offset.
        self._member.pause(*assigned)
        self._joined = True
        self._own({partition.partition for partition in assigned})

    def _own(self, numbers: set[int]) -> None:
        for number in self._owned.keys() - numbers:
            partition, task = self._owned.pop(number)
            task.cancel()
            self._leaving.add(task)
            task.add_done_callback(self._leaving.discard)
            self._engine.health.checkpointed.pop(partition.source, None)
        for number in () if self._closing else numbers - self._owned.keys():
            partition = Partition(number, self._settings, self._kafka, self._engine)
            self._owned[number] = partition, asyncio.create_task(partition.run())
        logs.info("partitions assigned", partitions=",".join(map(str, sorted(numbers))) or "none")

    def _lags(self) -> dict[str, float | None]:
        return {str(number): partition.lag for number, (partition, _) in self._owned.copy().items()}

    def _failed(self) -> None:
        self._engine.health.kafka_connected = self._joined = False
        self._engine.health.failures["kafka"] += 1

    async def _belong(self) -> None:
        kafka = self._kafka
        await self._engine.compiled.wait()
        await ensure_topics(kafka)
        if len(self._tasks) == 1:
            self._tasks += map(asyncio.create_task, (self._models.publish(), self._models.watch()))
        session = int(kafka.session_timeout * 1000)
        self._member = AIOKafkaConsumer(
            **client_options(kafka),
            group_id=kafka.group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=session,
            heartbeat_interval_ms=min(session // 4, 1000),
            metadata_max_age_ms=30_000,
            partition_assignment_strategy=[RangePartitionAssignor],
        )
        self._member.subscribe([kafka.topic], listener=self)
        try:
            async with started(self._member) as member:
                while True:
                    # Everything is paused; polling keeps the membership and raises its errors.
                    await member.getmany(timeout_ms=int(_PROBE_SECONDS * 1000))
                    self._engine.health.kafka_connected = await _answers(member)
        finally:
            if not self._closing:
                self._own(set())


async def _answers(member: Any) -> bool:
    try:
        async with asyncio.timeout(_PROBE_PATIENCE_SECONDS):
            await member.topics()
    except Exception:
        return False
    return True
