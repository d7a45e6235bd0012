"""A stream that is spread over partitions gets one model. STREAMFIT_TEST_BACKLOG sets the records."""

import asyncio
import json
import os
from contextlib import ExitStack

import numpy as np
import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from clusters import eventually
from daemons import serving, tracked, wire
from examples import MILD

from streamfit import Update
from streamfit.service.kafka.cluster.connection import started

BACKLOG = int(os.environ.get("STREAMFIT_TEST_BACKLOG", 60_000))
SHARES = [0.55, 0.25, 0.0, 0.12, 0.07, 0.01]


def rate(model):
    return float(model.stationary @ model.matrices["D1"].sum(axis=1))


async def spread(cluster, lines, seed):
    """One record for each line, without keys, and each partition's after the last one's."""
    places = np.random.default_rng(seed).choice(len(SHARES), len(lines), p=SHARES)
    async with AIOKafkaProducer(
        bootstrap_servers=cluster.broker.bootstrap, enable_idempotence=True
    ) as producer:
        for number in range(len(SHARES)):
            rows = np.flatnonzero(places == number).tolist()
            for start in range(0, len(rows), 300):
                batch = producer.create_batch()
                for row in rows[start : start + 300]:
                    assert batch.append(key=None, value=lines[row], timestamp=None)
                await (await producer.send_batch(batch, cluster.events, partition=number))


async def test_one_model_from_six_partitions_though_a_daemon_is_killed(cluster, tmp_path):
    data = wire(MILD, BACKLOG + BACKLOG // 10)
    lines, bootstrap = data.splitlines(), cluster.broker.bootstrap
    async with started(AIOKafkaAdminClient(bootstrap_servers=bootstrap)) as admin:
        await admin.create_topics([NewTopic(cluster.events, len(SHARES), 1)])
    await spread(cluster, lines[:BACKLOG], 0)
    config = tmp_path / "streamfit.toml"
    table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in cluster.settings.items())
    config.write_text(f"checkpoint_interval = 0.3\n[kafka]\nrepartition = true\n{table}")

    with ExitStack() as stack:

        async def start(name):
            (tmp_path / name).mkdir()
            return await asyncio.to_thread(stack.enter_context, serving(tmp_path / name, "--config", config))

        async def received(daemon):
            return (await daemon.streams()).get("lan", {}).get("received", 0)

        async def tracking():
            return [daemon for daemon in daemons if await received(daemon)]

        daemons = await asyncio.gather(start("a"), start("b"))
        victim = (await eventually(tracking))[0]
        print("killed at", await received(victim), flush=True)
        victim.process.kill()
        daemons.remove(victim)
        # Half of these reach partitions that have no daemon, and must be waited for.
        await spread(cluster, lines[BACKLOG:], 1)
        expected = tracked(data)[-1]

        async def finished():
            return await received(daemons[0]) >= len(lines)

        await eventually(finished)
        rows = await daemons[0].streams()
        print(rows, flush=True)
        assert {name: row["received"] for name, row in rows.items()} == {"lan": len(lines)}
        assert await daemons[0].metric("rejected_total") == 0

        async def published():
            last = (await cluster.history()).get("lan", [None])[-1]
            return last if last and last["events"] >= expected.events else None

        last = Update.from_document(await eventually(published))
        print("rates", rate(last.model), rate(expected.model), rate(MILD), flush=True)
        assert last.events == expected.events
        assert rate(last.model) == pytest.approx(rate(expected.model), rel=1e-6)
        assert rate(last.model) == pytest.approx(rate(MILD), rel=0.02)
        assert list(await cluster.history()) == ["lan"]

        async with AIOKafkaConsumer(bootstrap_servers=bootstrap) as consumer:
            prefix = f"{cluster.events}.{cluster.settings['group']}"
            internal = [
                TopicPartition(f"{prefix}.{end}", n) for end in ("batches", "merged") for n in range(6)
            ]

            async def is_purged():
                first, end = await consumer.beginning_offsets(internal), await consumer.end_offsets(internal)
                return all(end[each] - first[each] <= 1 for each in internal)

            await eventually(is_purged)
