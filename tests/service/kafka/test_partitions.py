"""A daemon that reads from Kafka."""

import asyncio
import json

import confluent_kafka
import numpy as np
import pytest
from aiokafka import AIOKafkaProducer
from clusters import eventually, readiness
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic
from daemons import tracked, wire
from examples import BURSTY
from streams import times_of

DATA = wire(BURSTY, 3000)
HALF = DATA.index(b"\n", len(DATA) // 2) + 1
MILLISECONDS = np.round(1000 * np.asarray(times_of(BURSTY, 3000))).astype(int) + 1_700_000_000_000


def as_seconds(milliseconds):
    return f"{milliseconds // 1000}.{milliseconds % 1000:03}"


@pytest.mark.parametrize(
    ("settings", "record", "stream"),
    [
        ({"time_from": "record"}, lambda ms: {"key": b"web", "value": b"\xff", "timestamp_ms": ms}, "web"),
        ({"time_from": "record", "stream_from": "topic"}, lambda ms: {"key": b"x", "timestamp_ms": ms}, None),
        (
            {"time_field": "request.at", "stream_field": "host"},
            lambda ms: {"value": f'{{"host": "db", "request": {{"at": {as_seconds(ms)}}}}}'.encode()},
            "db",
        ),
    ],
    ids=["timestamp", "topic", "fields"],
)
async def test_an_existing_topic_is_modelled_unchanged(cluster, settings, record, stream):
    expected = tracked("".join(f"{as_seconds(ms)}\n" for ms in MILLISECONDS).encode())[-1]
    async with cluster.daemon(settings):
        await cluster.produce(*({**record(int(ms)), "partition": 0} for ms in MILLISECONDS))
        await cluster.reaches(stream or cluster.events, expected)


async def test_a_backlog_of_single_events_is_read_whole_and_in_order(cluster):
    data = wire(BURSTY, 45_000)
    await cluster.produce(*({"key": b"lan", "value": line} for line in data.splitlines()))
    async with cluster.daemon() as daemon:
        await cluster.reaches("lan", tracked(data)[-1])
        assert await daemon.metric("rejected_total") == 0


async def test_a_bad_record_is_counted_and_passed_over(cluster):
    async with cluster.daemon() as daemon:
        values = [DATA[:HALF], b"\xff\x00 nonsense", None, DATA[HALF:]]
        await cluster.produce(*({"key": b"lan", "value": value} for value in values))
        await cluster.reaches("lan", tracked(DATA)[-1])
        assert await daemon.metric("rejected_total") == 1


async def test_a_stream_on_two_partitions_gets_two_names(cluster):
    other = wire(BURSTY, 3000, seed=1)
    async with cluster.daemon() as daemon:
        await cluster.produce({"value": DATA, "partition": 0})
        await cluster.reaches("lan", tracked(DATA)[-1])
        await cluster.produce({"value": other, "partition": 1})
        await cluster.reaches("lan@1", tracked(other)[-1])
        await cluster.reaches("lan", tracked(DATA)[-1])
        assert await daemon.metric("stream_conflicts_total") == 1


async def holding(daemons, counts):
    async def check():
        held = [sorted(await daemon.streams()) for daemon in daemons]
        return held if list(map(len, held)) == counts else None

    return await eventually(check)


async def test_a_stream_in_two_daemons_gets_two_names(cluster):
    other = wire(BURSTY, 3000, seed=1)
    async with cluster.daemon() as first, cluster.daemon() as second:
        await cluster.produce({"value": DATA, "partition": 0}, {"value": other, "partition": 1})
        await cluster.reaches("lan@1", tracked(other)[-1])
        assert sorted(await holding([first, second], [1, 1])) == [["lan"], ["lan@1"]]
        assert sum([await daemon.metric("stream_conflicts_total") for daemon in (first, second)]) >= 1

        async def restored():
            return (await cluster.history())["lan"][-1]["started"] == tracked(DATA)[-1].started

        await eventually(restored)


async def test_streams_follow_their_partition(cluster):
    data = {name: wire(BURSTY, 3000, name, seed) for seed, name in enumerate("ab")}
    async with cluster.daemon() as first:
        await cluster.produce({"value": data["a"], "partition": 0}, {"value": data["b"], "partition": 1})
        await holding([first], [2])
        async with cluster.daemon() as second:
            [kept], [moved] = await holding([first, second], [1, 1])
            assert {kept, moved} == {"a", "b"}
            assert (await first.get(f"/v1/streams/{moved}"))[0] == 404
            assert f'stream="{moved}"' not in (await first.get("/metrics"))[1]
            await cluster.reaches(moved, tracked(data[moved])[-1])
        await holding([first], [2])
        assert await first.metric("events_total", stream=moved) == data[moved].count(b"\n")


async def test_socket_streams_reach_the_models_topic(cluster):
    async with cluster.daemon() as daemon:
        await daemon.send(DATA)
    await cluster.reaches("lan", tracked(DATA)[-1])


async def test_expired_streams_are_deleted(cluster):
    async def deleted():
        history = await cluster.history()
        return [history.get(name, [True])[-1] for name in ("lan", "socket")] == [None, None]

    async with cluster.daemon(idle_timeout=2) as daemon:
        await cluster.produce({"key": b"lan", "value": DATA})
        await daemon.send(wire(BURSTY, 3000, "socket"))
        await eventually(deleted)
    state = {record.key: record.value for record in await cluster.committed(cluster.state)}
    assert [value for key, value in state.items() if "lan" in json.loads(key)] == [None]


async def test_records_lost_to_retention_are_a_break(cluster):
    rest = DATA.index(b"\n", HALF + 1000) + 1
    async with cluster.daemon() as daemon:
        await cluster.produce({"value": DATA[:HALF], "partition": 0})
        await daemon.until("events_total", 1)
    await cluster.produce(*({"value": value, "partition": 0} for value in (DATA[HALF:rest], DATA[rest:])))
    admin = AdminClient({"bootstrap.servers": cluster.broker.bootstrap})
    for deletion in admin.delete_records([confluent_kafka.TopicPartition(cluster.events, 0, 2)]).values():
        await asyncio.wrap_future(deletion)

    async with cluster.daemon() as daemon:
        await daemon.until("events_total", (DATA[:HALF] + DATA[rest:]).count(b"\n"))
        assert await daemon.metric("kafka_lost_records_total") == 1
        assert await daemon.metric("lost_share_ratio") > 0
        assert await daemon.metric("interventions_total", kind="break") == 1


@pytest.mark.parametrize(
    ("records", "repartition"), [(1, False), (30, False), (30, True)], ids=["shorter", "longer", "forwarded"]
)
async def test_a_recreated_topic_is_read_from_its_start(cluster, records, repartition):
    cluster.settings["repartition"] = repartition

    async def produce(data, count):
        lines = data.splitlines(keepends=True)
        await cluster.produce(
            *(
                {"value": b"".join(part), "partition": 0}
                for part in np.array_split(np.array(lines, object), count)
            )
        )

    async with cluster.daemon() as daemon:
        await produce(DATA[:HALF], 10)
        await daemon.until("events_total", DATA[:HALF].count(b"\n"))
    admin = AdminClient({"bootstrap.servers": cluster.broker.bootstrap})
    await asyncio.wrap_future(admin.delete_topics([cluster.events])[cluster.events])
    await asyncio.wrap_future(admin.create_topics([NewTopic(cluster.events, 2)])[cluster.events])
    await produce(DATA[HALF:], records)
    async with cluster.daemon() as daemon:
        await daemon.until("events_total", 3000)
        assert await daemon.metric("kafka_log_resets_total") == 1
        assert await daemon.metric("interventions_total", kind="break") == 1


async def test_the_daemon_is_not_ready_while_the_broker_is_down(cluster):
    async with cluster.daemon() as daemon:
        await cluster.produce({"key": b"lan", "value": DATA[:HALF]})
        await asyncio.to_thread(cluster.broker.stop)
        try:
            await readiness(daemon, 503)
            assert await daemon.metric("kafka_connected") == 0
            await daemon.send(wire(BURSTY, 3000, "socket"))
        finally:
            await asyncio.to_thread(cluster.broker.start)
        await readiness(daemon, 200)
        await cluster.produce({"key": b"lan", "value": DATA[HALF:]})
        for stream in ("lan", "socket"):
            await cluster.reaches(stream, tracked(DATA)[-1])


async def test_a_failed_partition_checks_its_topics_again(cluster, caplog):
    admin = AdminClient({"bootstrap.servers": cluster.broker.bootstrap})

    async def set_policy(policy):
        entry = ConfigEntry("cleanup.policy", policy, incremental_operation=AlterConfigOpType.SET)
        topic = ConfigResource("topic", cluster.state, incremental_configs=[entry])
        await asyncio.wrap_future(admin.incremental_alter_configs([topic])[topic])

    async def is_refused():
        return any("would lose state" in str(getattr(record, "fields", "")) for record in caplog.records)

    async with cluster.daemon():
        await set_policy("delete")
        owner = f"{cluster.settings['group']}/{cluster.events}/0"
        # Taking the transactional id fences the daemon, so its next checkpoint fails.
        async with AIOKafkaProducer(bootstrap_servers=cluster.broker.bootstrap, transactional_id=owner):
            pass
        await cluster.produce({"key": b"lan", "value": DATA, "partition": 0})
        await eventually(is_refused)
        await set_policy("compact")
        await cluster.reaches("lan", tracked(DATA)[-1])


async def test_the_state_topic_keeps_ages_history_and_confirmed_deletions(cluster):
    async def has_tracked():
        return (await daemon.streams()).get("lan", {}).get("received") == DATA.count(b"\n")

    async with cluster.daemon(checkpoint_interval=3600) as daemon:
        await cluster.produce({"value": DATA + b"1 first\n1 other\n", "partition": 0})
        await eventually(has_tracked)
        await daemon.pass_time(7200)
        for name in ("first", "other"):  # only a deletion brings a checkpoint
            assert await daemon.daemon.engine.delete_stream(name)
        records = [record for record in await cluster.committed(cluster.state) if b'"other"' in record.key]
        assert [record.value is None for record in records] == [False, True]
        before = (await daemon.get("/v1/history?stream=lan"))[1]
    async with cluster.daemon() as daemon:
        after = (await daemon.get("/v1/history?stream=lan"))[1]
        assert list(await daemon.streams()) == ["lan"]
    assert (after["row"]["health"], after["row"]["seconds_since_event"] > 7200) == ("silent", True)
    assert after["forecasts"] == before["forecasts"]
