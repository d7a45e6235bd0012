"""The state topic's records, of this version, of the first and of one yet to come."""

import asyncio
import base64
import json

import confluent_kafka
from clusters import eventually
from confluent_kafka.admin import AdminClient
from daemons import running, tracked, wire
from examples import BURSTY
from stored import SAMPLES, STREAMS, gone_on, next_line

from streamfit.service.kafka.cluster.topics import ensure_topics
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state import FORMAT, PART_BYTES, PartitionState


def test_the_state_topic_splits_large_snapshots_and_deletes_spare_parts():
    writer, reader = PartitionState("g", "t"), PartitionState("g", "t")
    large = bytes(range(256)) * (PART_BYTES // 100)
    records = writer.records(5, {"a": large, "b": large, "c": b"x"}) + writer.records(
        9, {"b": b"y", "c": None}
    )
    for key, value in records + PartitionState("other", "t").records(1, {"a": b"z"}):
        reader.read(key, value)
    assert (reader.offset, reader.take_snapshots()) == (9, {"a": large, "b": b"y"})
    assert sum(value is not None for value in dict(records).values()) == 5


async def write_state(cluster, records):
    """Make the topics as a daemon does, and put these keys and values on the state topic's partition 0."""
    await ensure_topics(KafkaSettings(**cluster.settings, partitions=2))
    await cluster.produce(
        *({"key": key, "value": value, "partition": 0} for key, value in records), topic=cluster.state
    )


async def test_a_daemon_starts_from_version_1_and_goes_on(cluster):
    # The sample's keys name this group and input topic.
    cluster.events = "streamfit.events"
    cluster.settings |= {"group": "streamfit", "topic": cluster.events}
    sample = json.loads((SAMPLES / "state-topic-1.json").read_text())
    records = [(key.encode(), base64.b64decode(value)) for key, value in sample]
    await write_state(cluster, records)
    # The sample has read 320 records, which it does not hold. Here retention has deleted them since.
    await cluster.produce(*[{"value": b"", "partition": 0}] * 320)
    admin = AdminClient({"bootstrap.servers": cluster.broker.bootstrap})
    for deletion in admin.delete_records([confluent_kafka.TopicPartition(cluster.events, 0, 320)]).values():
        await asyncio.wrap_future(deletion)
    expected = gone_on(records[0][1].partition(b"\n")[2], "arrivals")

    async with cluster.daemon() as daemon:
        assert (await daemon.latest("arrivals"))["events"] == STREAMS["arrivals"]["latest"]["events"]
        await cluster.produce({"value": next_line("arrivals", "mark"), "partition": 0})
        await cluster.reaches("arrivals", expected.latest)
    # A second daemon reads what the first has saved, in the current version.
    async with cluster.daemon() as daemon:
        assert await daemon.latest("arrivals") == expected.latest.to_document()
        row = (await daemon.streams())["arrivals"]
        assert (row["received"], row["interventions"]) == (expected.received, {})


async def test_newer_state_holds_up_its_partition_alone_and_is_left_as_it_is(cluster, caplog):
    snapshot = (SAMPLES / "tracker-1.bin").read_bytes()
    state = PartitionState(cluster.settings["group"], cluster.events)
    records = state.records(0, {"arrivals": snapshot})
    records = [(key, value.replace(FORMAT, b"streamfit.state/999")) for key, value in records]
    cause = ("streamfit.state/999", "newer streamfit")
    await write_state(cluster, records)
    other = wire(BURSTY, 3000, "other")
    await cluster.produce(
        {"value": next_line("arrivals", "mark"), "partition": 0}, {"value": other, "partition": 1}
    )

    def refusals():
        logged = (getattr(record, "fields", {}) for record in caplog.records)
        return [fields for fields in logged if all(part in fields.get("cause", "") for part in cause)]

    async def refused_again():
        return len(refusals()) >= 2

    async with running(kafka=cluster.settings, checkpoint_interval=0.1) as daemon:
        await cluster.reaches("other", tracked(other)[-1])
        await eventually(refused_again)
        await daemon.until("kafka_connected", 1)
        assert await daemon.get("/readyz") == (503, {"status": "restoring"})
        assert list(await daemon.streams()) == ["other"]
        assert await daemon.metric("kafka_partition_stalled", partition="0") == 1
        assert (
            await daemon.metric(
                "checkpoint_age_seconds", source=f"{cluster.settings['group']}/{cluster.events}/0"
            )
            > 0.25
        )
    assert {fields["partition"] for fields in refusals()} == {0}
    left = await cluster.committed(cluster.state)
    assert [(record.key, record.value) for record in left if record.partition == 0] == records
    assert list(await cluster.history()) == ["other"]
