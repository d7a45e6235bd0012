"""Topics as the cleaner leaves them, and as streamfit creates them."""

import asyncio
from contextlib import aclosing

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.record.memory_records import MemoryRecords
from brokers import ThreeBrokers, launcher
from clusters import QUICKLY_CLEANED, Cluster, document, eventually, logged
from confluent_kafka.admin import ConfigResource
from daemons import tracked, wire
from examples import BURSTY

from streamfit import subscribe
from streamfit.formats.wire.parser import WireParser
from streamfit.service.clients import kafka_sender
from streamfit.service.kafka.cluster.connection import started
from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.settings import KafkaSettings

DATA = wire(BURSTY, 3000)
HALF = DATA.index(b"\n", len(DATA) // 2) + 1


def has_empty_control_batch(broker, topic):
    for segment in (broker.log.parent / "data" / f"{topic}-0").glob("*.log"):
        try:
            batches = MemoryRecords(segment.read_bytes())
        except FileNotFoundError:  # the cleaner has just replaced it
            continue
        while batches.has_next():
            if (batch := batches.next_batch()).is_control_batch and not list(batch):
                return True
    return False


async def test_the_daemon_and_a_subscriber_read_past_emptied_markers(cluster):
    topics, options = (cluster.state, cluster.models), {"bootstrap_servers": cluster.broker.bootstrap}
    for topic in topics:
        await cluster.create(topic, 1, QUICKLY_CLEANED | {"segment.ms": "200", "delete.retention.ms": "200"})
    async with cluster.daemon({"partitions": 1}):
        await cluster.produce({"key": b"lan", "value": DATA[:HALF]})
        await cluster.reaches("lan", tracked(DATA[:HALF])[-1])
    # A successor aborts the open transaction. Its marker alone holds the new epoch, so the cleaner keeps it.
    async with started(AIOKafkaProducer(**options, transactional_id=cluster.state)) as producer:
        await producer.begin_transaction()
        for topic in topics:
            await producer.send_and_wait(topic, b"aborted", b"lan")
        async with AIOKafkaProducer(**options, transactional_id=cluster.state):
            pass

    async def cleaned():
        for topic in topics:  # another group's deletions, since only a write rolls a segment
            await cluster.produce({"key": b'["other", "topic"]'}, topic=topic)
        return all(has_empty_control_batch(cluster.broker, topic) for topic in topics)

    await eventually(cleaned)
    async with aclosing(subscribe(cluster.url)) as updates:
        assert document(await anext(updates)) == document(tracked(DATA[:HALF])[-1])
    async with cluster.daemon():
        await cluster.produce({"key": b"lan", "value": DATA[HALF:]})
        await cluster.reaches("lan", tracked(DATA)[-1])


async def test_created_topics_have_small_segments_and_others_are_named(cluster, caplog):
    await cluster.create(cluster.models, 1, {"cleanup.policy": "compact"})
    await ensure_topics(KafkaSettings(**cluster.settings))
    await logged(caplog, f"large segments make a topic slow to read {{'topic': '{cluster.models}'")
    (described,) = cluster.admin.describe_configs([ConfigResource("topic", cluster.state)]).values()
    config = await asyncio.wrap_future(described)
    assert (config["cleanup.policy"].value, int(config["segment.bytes"].value)) == ("compact", 16 << 20)


async def test_a_broker_that_is_down_costs_no_replicas_and_is_named(require, tmp_path, monkeypatch):
    reason = launcher.lacking()
    require(reason is None, reason)
    with ThreeBrokers(tmp_path) as three:
        cluster, narrow = Cluster(three.brokers[0]), Cluster(three.brokers[0])
        await ensure_topics(KafkaSettings(**narrow.settings, replication=2, partitions=3))
        three.brokers[2].stop(kill=True)

        async def is_missed():
            metadata = await asyncio.to_thread(cluster.admin.list_topics, timeout=30)
            return len(metadata.brokers) == 2

        await eventually(is_missed)
        await ensure_topics(KafkaSettings(**cluster.settings))

        async def created():
            return (await asyncio.to_thread(cluster.admin.list_topics, timeout=30)).topics.get(cluster.state)

        assert {len(each.replicas) for each in (await eventually(created)).partitions.values()} == {3}

        def send():
            with kafka_sender.KafkaSender(narrow.to) as sender:
                for stream in "abcdefgh":  # enough to reach every partition
                    sender.send(stream, WireParser().feed(DATA[:HALF]).batches[0][1])
                sender.finish()

        monkeypatch.setattr(kafka_sender, "BROKER_TIMEOUT_SECONDS", 4)
        with pytest.raises(ConnectionError, match=r"1 of 2 replicas in sync, and min\.insync\.replicas is 2"):
            await asyncio.to_thread(send)
