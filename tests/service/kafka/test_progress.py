"""A partition goes on, or says that it does not, whatever the log, a quota or one stream does."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from aiokafka import AIOKafkaProducer
from brokers import Broker
from clusters import Cluster, eventually
from confluent_kafka.admin import AdminClient, NewTopic
from daemons import command, running, tracked, wire
from examples import BURSTY

from streamfit.service.kafka import checkpoint_writer, owner, state, update_records
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings

DATA = wire(BURSTY, 3000)
LINES = DATA.splitlines(keepends=True)


def hundreds(start, end):
    return [{"value": b"".join(LINES[n : n + 100]), "partition": 0} for n in range(start, end, 100)]


def logged(caplog, field):
    return [r.fields[field] for r in caplog.records if field in getattr(r, "fields", {})]


async def make_topic(cluster, name, **config):
    admin = AdminClient({"bootstrap.servers": cluster.broker.bootstrap})
    await asyncio.wrap_future(admin.create_topics([NewTopic(name, 2, config=config)])[name])


async def test_a_log_cut_short_counts_no_event_twice_and_a_quota_is_outlasted(tmp_path):
    with Broker(tmp_path) as broker:
        cluster = Cluster(broker)
        async with cluster.daemon() as daemon:
            await cluster.produce(*hundreds(0, 2000))
            log = next((tmp_path / "data" / f"{cluster.events}-0").glob("*.log"))
            kept = log.read_bytes()
            await cluster.produce(*hundreds(2000, 2200))
            await daemon.until("events_total", 2200)
            await asyncio.to_thread(broker.stop)
            log.write_bytes(kept)
            for checkpoint in (tmp_path / "data").glob(".kafka_cleanshutdown"):
                checkpoint.unlink()
            await asyncio.to_thread(broker.start)
            await cluster.produce(*hundreds(2200, 2700))
            await daemon.until("events_total", 2700)
            assert await daemon.metric("kafka_log_resets_total") >= 1
            assert await daemon.metric("interventions_total", kind="break") == 1
            assert (await daemon.streams())["lan"]["received"] == 2700

            quota = (
                "--alter --add-config producer_byte_rate=28000 --entity-type clients --entity-name streamfit"
            )
            await asyncio.to_thread(broker.tool, "ConfigCommand", *quota.split())
            await cluster.produce({"value": b"".join(b"1 s%d\n" % n for n in range(2000)), "partition": 1})
            await daemon.until("events_total", 2701)
            assert await daemon.metric("events_total") < 4700
            assert await daemon.metric("kafka_partition_stalled", partition="1") == 0


async def test_a_checkpoint_that_fails_halfway_keeps_what_it_committed(cluster, monkeypatch):
    data = {name: wire(BURSTY, 3000, name, seed) for seed, name in enumerate("abc")}
    await make_topic(cluster, cluster.events)
    await cluster.produce({"value": b"".join(data.values()), "partition": 0})
    commit, commits = AIOKafkaProducer.commit_transaction, set()

    async def commit_once(producer):
        if producer in commits:
            raise TimeoutError
        commits.add(producer)
        await commit(producer)

    monkeypatch.setattr(checkpoint_writer, "_FIRST_BYTES", 1)
    monkeypatch.setattr(AIOKafkaProducer, "commit_transaction", commit_once)
    async with running(kafka=cluster.settings, checkpoint_interval=0.1) as daemon:
        for name in data:
            await cluster.reaches(name, tracked(data[name])[-1])
        assert [row["received"] for row in (await daemon.streams()).values()] == [3000] * 3
        assert await daemon.metric("retries_total") >= 2


@pytest.mark.parametrize("limit", ["producer", "topic"])
async def test_a_model_too_large_is_named_and_the_others_commit(cluster, caplog, monkeypatch, limit):
    name = "n" * 200
    if limit == "topic":
        await make_topic(cluster, cluster.models, **{"cleanup.policy": "compact", "max.message.bytes": 1000})
    else:
        monkeypatch.setattr(update_records, "_MAX_MODEL_BYTES", 1000)
    async with cluster.daemon() as daemon:
        await cluster.produce({"value": wire(BURSTY, 3000, name) + b"1 small\n", "partition": 0})
        await daemon.until("events_total", 1, stream="small")
        await daemon.until("events_total", 3000, stream=name)
        assert await daemon.metric("kafka_blocked_streams", reason="too_large") == 1
    assert name in logged(caplog, "stream")
    assert (await cluster.history())[name][-1] is None


async def test_a_partition_behind_an_open_transaction_is_stalled(cluster, monkeypatch):
    monkeypatch.setattr(owner, "STALL_SECONDS", 1)
    other = AIOKafkaProducer(bootstrap_servers=cluster.broker.bootstrap, transactional_id=cluster.events)
    async with cluster.daemon() as daemon, other:
        async with other.transaction():
            await other.send_and_wait(cluster.events, DATA, partition=0)
            await daemon.until("kafka_partition_stalled", 1, partition="0")
            assert await daemon.metric("checkpoint_age_seconds") > 1
        await daemon.until("events_total", 3000)
        assert await daemon.metric("kafka_partition_stalled", partition="0") == 0


async def test_a_damaged_stream_waits_alone_and_then_catches_up(cluster):
    other = wire(BURSTY, 3000, "other")
    async with cluster.daemon() as daemon:
        await cluster.produce(*hundreds(0, 1500))
        await daemon.until("events_total", 1500)
    *_, part = (
        r for r in await cluster.committed(cluster.state) if json.loads(r.key)[2:3] == ["lan"] and r.value
    )
    await cluster.produce({"key": part.key, "value": part.value[:40], "partition": 0}, topic=cluster.state)
    async with cluster.daemon() as daemon:
        await cluster.produce(*hundreds(1500, 3000), {"value": other, "partition": 0})
        await cluster.reaches("other", tracked(other)[-1])
        assert await daemon.metric("kafka_blocked_streams", reason="unrestored") == 1
    await cluster.produce({"key": part.key, "value": part.value, "partition": 0}, topic=cluster.state)
    async with cluster.daemon() as daemon:
        await cluster.reaches("lan", tracked(DATA)[-1])
        assert [row["received"] for row in (await daemon.streams()).values()] == [3000, 3000]


async def test_a_restore_reads_a_bounded_part_of_an_uncompacted_topic(cluster, caplog, monkeypatch):
    caplog.set_level("INFO")
    monkeypatch.setattr(state, "READ_SLACK_BYTES", 0)
    lines = wire(BURSTY, 30_000).splitlines(keepends=True)
    async with cluster.daemon(checkpoint_interval=0.01, window=1000) as daemon:
        await cluster.produce({"value": b"1 idle\n", "partition": 0})
        for start in range(0, 30_000, 1500):
            await cluster.produce({"value": b"".join(lines[start : start + 1500]), "partition": 0})
            await daemon.until("events_total", start + 1501)
    caplog.clear()
    async with cluster.daemon(window=1000) as daemon:
        assert await daemon.metric("events_total") == 30_001
    written = sum(len(record.value or b"") for record in await cluster.committed(cluster.state))
    assert 0 < max(logged(caplog, "bytes")) < 0.7 * written


@pytest.mark.parametrize("source", ["kafka", "store"])
async def test_counters_show_only_what_a_kill_would_keep(cluster, tmp_path, source):
    for received, expected in [(3000, 0), (3000, 3000)]:
        async with cluster.daemon(checkpoint_interval=600, state_dir=tmp_path) as daemon:
            if not expected:
                await (cluster.produce({"value": DATA}) if source == "kafka" else daemon.send(DATA))
            await daemon.until("arrivals_total", received - expected)
            assert (await daemon.streams())["lan"]["received"] == received
            assert await daemon.metric("events_total") == expected


async def test_increases_from_send_are_not_differenced_again(cluster, tmp_path):
    for first in (0, 50):
        file = tmp_path / "totals.csv"
        file.write_text("time,total\n" + "".join(f"{n},{10 * n}\n" for n in range(first, first + 51)))
        async with cluster.daemon(values="totals") as daemon:
            sent = await command("send", file, "--values", "totals", "--stream", "c", "--to", cluster.to)
            assert sent.returncode == 0, sent.stderr

            async def arrivals(daemon=daemon):
                return await daemon.metric("arrivals_total")

            assert await eventually(arrivals) == 500


@pytest.mark.parametrize("key", [b"a", b"b"])
def test_a_declaration_ends_with_its_record(key):
    records = [
        SimpleNamespace(key=b"a", value=b"#streamfit read unit=ms\n1000"),
        SimpleNamespace(key=key, value=b"2"),
    ]
    results = list(RecordReader(KafkaSettings(bootstrap="127.0.0.1:1"), None, 1000).read(records))
    times = [time for parsed in results for _, stamps in parsed.batches for time in stamps.times]
    assert times == [10**9, 2 * 10**9]
    assert not any(parsed.rejected for parsed in results)
