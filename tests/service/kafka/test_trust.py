"""Streams whose answers are old or partial say so."""

import time

import numpy as np
import pytest
from clusters import eventually
from daemons import wire
from examples import BURSTY

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.kafka import input_log

DAYS = 3 * 86_400


@pytest.mark.parametrize("is_written_at_once", [False, True])
async def test_a_backlog_of_three_days_is_behind_until_it_is_read(cluster, monkeypatch, is_written_at_once):
    times = time.time() - DAYS + np.sort(np.random.default_rng(0).uniform(0, DAYS, 20_000))
    await cluster.create(cluster.events, 1)
    await cluster.produce(
        *(
            {
                "value": encode("api", Stamps.from_arrays(part)),
                "timestamp_ms": None if is_written_at_once else int(part[-1] * 1000),
            }
            for part in np.split(times, 100)
        )
    )
    # The reader stops after a tenth of the backlog, so that the test can look.
    poll, seen = input_log.poll, []

    async def slow_poll(consumer, partition):
        async def has_looked():
            return seen or not await consumer.position(partition)

        await eventually(has_looked)
        return await poll(consumer, partition)

    monkeypatch.setattr(input_log, "poll", slow_poll)
    monkeypatch.setattr(input_log, "_RECORDS_A_ROUND", 10)
    monkeypatch.setattr(input_log, "_RECORDS_A_SLICE", 10)
    async with cluster.daemon({"partitions": 1}) as daemon:

        async def row_after(events):
            async def check():
                row = (await daemon.streams()).get("api")
                return row if row and row["received"] >= events else None

            return await eventually(check)

        row = await row_after(2000)
        assert row["health"] == "behind"
        assert "Kafka backlog" in row["health_reason"]
        assert row["seconds_behind"] == pytest.approx(0.9 * DAYS, rel=0.15)
        assert await daemon.metric("seconds_behind") == row["seconds_behind"]
        assert await daemon.metric("health", health="behind") == 1
        seen.append(row)
        row = await row_after(len(times))
        assert (row["health"], row["seconds_behind"]) == ("ok", 0)


async def test_both_parts_of_a_stream_that_two_daemons_share_are_split(cluster):
    async with cluster.daemon() as first, cluster.daemon() as second:

        async def healths():
            rows = await first.streams() | await second.streams()
            return {name: row["health"] for name, row in rows.items()}

        async def are_shared_out():
            return all(
                [
                    await each.metric("kafka_partition_stalled") == 0
                    and len(each.daemon.engine.durability.partitions) == 1
                    for each in (first, second)
                ]
            )

        async def are_split():
            return await healths() == {"lan": "split", "lan@1": "split", "whole": "ok"}

        await eventually(are_shared_out)
        await cluster.produce(
            {"value": wire(BURSTY, 3000), "partition": 0},
            {"value": wire(BURSTY, 3000, "whole"), "partition": 0},
            {"value": wire(BURSTY, 3000, seed=1), "partition": 1},
        )
        await eventually(are_split)
        assert [await each.metric("health", health="split") for each in (first, second)] == [1, 1]
