"""Following the models topic."""

import asyncio
from collections.abc import AsyncGenerator
from pathlib import Path
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition

from streamfit.service.clients.kafka_address import as_connection_errors, settings_for_url
from streamfit.service.kafka.cluster.connection import (
    BROKER_TIMEOUT_SECONDS,
    POLL_MILLISECONDS,
    client_options,
    started,
)
from streamfit.service.kafka.cluster.protocol import Admin
from streamfit.service.kafka.cluster.topics import find_topic
from streamfit.support.errors import InputError
from streamfit.tracking.update import Update


async def follow_models(
    url: str, stream: str | None, ca_file: str | Path | None
) -> AsyncGenerator[Update, None]:
    """The last committed update of each stream, then every later one. It waits out a broker's absence."""
    settings = settings_for_url(url, "models_topic", ca_file)
    topic, wanted = settings.models_topic, None if stream is None else stream.encode()
    async with as_connection_errors(settings, topic, "Read"):
        # A consumer that asked for a missing topic could make the broker create it, without compaction.
        async with started(Admin(**client_options(settings))) as admin:
            found = await find_topic(admin, topic, ["Read"])
        if found is None:
            raise ConnectionError(
                f"Kafka at {settings.bootstrap} has no topic {topic}; `streamfit serve --kafka` creates it"
            )
        consumer = AIOKafkaConsumer(
            topic,
            **client_options(settings),
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
        )
        async with started(consumer):
            for record in await _last_records(
                consumer, [TopicPartition(topic, n) for n in range(len(found["partitions"]))], wanted
            ):
                yield _update(record)
            async for record in consumer:
                if record.value is not None and wanted in (None, record.key):
                    yield _update(record)


async def _last_records(consumer: Any, partitions: list[Any], wanted: bytes | None) -> list[Any]:
    """Each key's last record. Compaction runs late, so the topic holds older ones too."""
    last: dict[bytes | None, Any] = {}
    async with asyncio.timeout(BROKER_TIMEOUT_SECONDS) as deadline:
        for partition, end in (await consumer.end_offsets(partitions)).items():
            while await consumer.position(partition) < end:
                batches = await consumer.getmany(partition, timeout_ms=POLL_MILLISECONDS)
                if records := batches.get(partition):
                    last |= {record.key: record for record in records if wanted in (None, record.key)}
                    deadline.reschedule(asyncio.get_running_loop().time() + BROKER_TIMEOUT_SECONDS)
    return [record for record in last.values() if record.value is not None]


def _update(record: Any) -> Update:
    try:
        return Update.from_document(orjson.loads(record.value))
    except (InputError, orjson.JSONDecodeError):
        raise InputError(
            f"the record at offset {record.offset} of {record.topic}, partition {record.partition}, "
            "is not an update; is this the models topic?"
        ) from None
