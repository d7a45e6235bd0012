"""Other people's Kafka clients, and ours."""

import asyncio
import json
import socket
from contextlib import aclosing

import confluent_kafka
import pytest
from clusters import KAFKA_TIMEOUT, document
from daemons import command, tracked, wire
from examples import BURSTY

from streamfit import subscribe
from streamfit.support.errors import InputError

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")


async def test_java_and_librdkafka_records_are_modelled_alike(cluster):
    data = wire(BURSTY, 3000, "default")
    times = [line.split()[0] for line in data.splitlines()]
    expected, broker = tracked(data)[-1], cluster.broker

    def produce():
        keyed = ["--topic", cluster.events, "--reader-property", "parse.key=true"]
        feed = b"".join(b"java\t%b\n" % time for time in times)
        broker.tool("ConsoleProducer", *keyed, "--compression-codec", "snappy", feed=feed)
        for codec in CODECS:
            options = {"bootstrap.servers": broker.bootstrap, "enable.idempotence": True}
            producer = confluent_kafka.Producer(options | {"compression.type": codec})
            for start in range(0, len(times), 70):
                producer.produce(cluster.events, b"\n".join(times[start : start + 70]), codec)
            assert producer.flush(KAFKA_TIMEOUT) == 0

    async with cluster.daemon({"compression": "zstd"}):
        await asyncio.to_thread(produce)
        for stream in ("java", *CODECS):
            await cluster.reaches(stream, expected)

    published = [json.loads(record.value) for record in await cluster.committed(cluster.models)]
    options = ["--topic", cluster.models, "--from-beginning", "--max-messages", len(published)]
    read = await asyncio.to_thread(broker.tool, "consumer.ConsoleConsumer", *options)
    assert sorted(map(json.loads, read.splitlines()), key=str) == sorted(published, key=str)


async def test_send_and_watch_take_kafka_addresses(cluster, tmp_path):
    data, file = wire(BURSTY, 100_000), tmp_path / "events.txt"
    file.write_bytes(data)
    assert len(data) > 1 << 20
    sent = await command("send", file, "--to", cluster.to, "--json")
    assert sent.returncode == 0, sent.stderr
    assert json.loads(sent.stdout)["events"] == data.count(b"\n")
    records = await cluster.committed(cluster.events)
    assert {record.key for record in records} == {b"lan"}
    between_declarations = (record.value.splitlines(keepends=True)[1:-1] for record in records)
    assert b"".join(map(b"".join, between_declarations)) == data

    expected = tracked(data)[-1]
    async with cluster.daemon():
        await cluster.reaches("lan", expected)
    watched = await command("watch", cluster.url, "--count", 1, "--json")
    assert json.loads(watched.stdout) == document(expected)


async def test_a_subscriber_gets_the_current_model_and_then_each_update(cluster):
    lines = wire(BURSTY, 6000).splitlines(keepends=True)
    async with cluster.daemon(), asyncio.timeout(KAFKA_TIMEOUT):
        await cluster.produce({"key": b"other", "value": wire(BURSTY, 3000, "other")})
        for end in (2000, 4000):
            await cluster.produce({"key": b"lan", "value": b"".join(lines[end - 2000 : end])})
            await cluster.reaches("lan", current := tracked(b"".join(lines[:end]))[-1])
        async with aclosing(subscribe(cluster.url, stream="lan")) as updates:
            assert document(await anext(updates)) == document(current)
            await cluster.produce({"key": b"lan", "value": b"".join(lines[4000:])})
            following = await anext(updates)
            assert (following.stream, following.events > current.events) == ("lan", True)


async def test_a_subscriber_names_a_wrong_topic(cluster):
    with pytest.raises(ConnectionError, match="has no topic"):
        await anext(subscribe(cluster.url))
    await cluster.produce({"value": b"1.5 lan"})
    with pytest.raises(InputError, match="is this the models topic"):
        await anext(subscribe(cluster.to))


async def test_an_absent_broker_is_named(tmp_path):
    file = tmp_path / "events.txt"
    file.write_bytes(wire(BURSTY, 10))
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"kafka://127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="no Kafka broker answers"):
            await anext(subscribe(url))
        sent = await command("send", file, "--to", url)
    assert sent.returncode != 0
    (error,) = (line for line in sent.stderr.splitlines() if not line.startswith("note:"))
    assert "no Kafka broker answers" in error


@pytest.mark.parametrize("url", ["kafka://", "kafka://127.0.0.1", "kafka://127.0.0.1:9092/a/b"])
async def test_a_bad_address_is_refused(url):
    with pytest.raises(InputError, match="kafka://HOST:PORT"):
        await anext(subscribe(url))
