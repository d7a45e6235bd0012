"""One test's topics on the broker, and what a user can do with them."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager
from functools import cached_property

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from daemons import running

# Only a hang reaches this. It allows for a broker's restart and a rebalance on a busy machine.
KAFKA_TIMEOUT = 120
# Settings under which the cleaner does in seconds what usually takes it days.
QUICKLY_CLEANED = {
    "cleanup.policy": "compact",
    "segment.ms": "1000",
    "delete.retention.ms": "2000",
    "min.cleanable.dirty.ratio": "0.01",
}


async def eventually(check):
    async with asyncio.timeout(KAFKA_TIMEOUT):
        while not (result := await check()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return result


def document(update):
    return json.loads(json.dumps(update.to_document()))


class Cluster:
    def __init__(self, broker):
        name = uuid.uuid4().hex[:8]
        self.broker = broker
        self.events, self.models, self.state = (f"{name}.{part}" for part in ("events", "models", "state"))
        self.to, self.url = (f"kafka://{broker.bootstrap}/{topic}" for topic in (self.events, self.models))
        self.settings = {
            "bootstrap": broker.bootstrap,
            "group": name,
            "topic": self.events,
            "models_topic": self.models,
            "state_topic": self.state,
            "session_timeout": 3,
        }

    @asynccontextmanager
    async def daemon(self, kafka=None, **flags):
        kafka = {**self.settings, "partitions": 2, **(kafka or {})}
        async with running(kafka=kafka, **{"checkpoint_interval": 0.1, **flags}) as daemon:
            await readiness(daemon, 200)
            yield daemon

    @cached_property
    def admin(self):
        return AdminClient({"bootstrap.servers": self.broker.bootstrap})

    async def create(self, topic, partitions, config=None):
        creation = self.admin.create_topics([NewTopic(topic, partitions, config=config or {})])
        await asyncio.wrap_future(creation[topic])

    async def produce(self, *records, topic=None):
        """Each record is the keyword arguments of `AIOKafkaProducer.send`. The default topic is the input."""
        options = {"bootstrap_servers": self.broker.bootstrap, "enable_idempotence": True}
        async with asyncio.timeout(KAFKA_TIMEOUT), AIOKafkaProducer(**options) as producer:
            await asyncio.gather(*[await producer.send(topic or self.events, **record) for record in records])

    async def committed(self, topic):
        """Every committed record so far, each partition's in order."""
        options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
        consumer = AIOKafkaConsumer(
            topic, bootstrap_servers=self.broker.bootstrap, fetch_max_wait_ms=20, **options
        )
        records = []
        async with asyncio.timeout(KAFKA_TIMEOUT), consumer:
            partitions = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)]
            for partition, end in (await consumer.end_offsets(partitions)).items():
                while await consumer.position(partition) < end:
                    records += (await consumer.getmany(partition, timeout_ms=20)).get(partition, [])
        return records

    async def history(self):
        """Each stream's committed updates; None is a tombstone."""
        streams = {}
        for record in await self.committed(self.models):
            streams.setdefault(record.key.decode(), []).append(record.value and json.loads(record.value))
        return streams

    async def reaches(self, stream, expected):
        """Wait until the stream is published at the expected update's version, and compare the two."""

        async def published():
            last = (await self.history()).get(stream, [None])[-1]
            return last if last and last["events"] >= expected.events else None

        assert await eventually(published) == document(expected) | {"stream": stream}


async def logged(caplog, text):
    """Wait until a daemon in this process logs the text, in a message or its fields."""

    async def check():
        return any(text in f"{record.msg} {getattr(record, 'fields', '')}" for record in caplog.records)

    await eventually(check)


async def readiness(daemon, status):
    async def check():
        return (await daemon.get("/readyz"))[0] == status

    await eventually(check)
