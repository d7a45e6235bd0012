"""Work reaches a daemon's planner from `send` and from other programs' JSON."""

import asyncio
from types import SimpleNamespace

import numpy as np
from daemons import PROGRAM, running

from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.settings import KafkaSettings

MEASURED = {"service_time": "measured", "wait_target": 0.5}


def requests():
    """Ten servers' worth: the ends in order, and the work in milliseconds."""
    random = np.random.default_rng(0)
    work = random.exponential(2000, 3000).round()
    ends = random.exponential(0.2, 3000).cumsum() + work / 1000
    return sorted(zip(ends, work, strict=True))


async def check_advice(client):
    assert 12 <= (await client.latest("default"))["summary"]["capacity"]["servers"] <= 22
    assert await client.metric("rejected_total") == 0


async def test_another_programs_ends_and_work_give_advice():
    fields = {"time_field": "ts", "work_field": "took", "work_unit": "ms"}
    async with running(**fields, **MEASURED, stamped="end") as client:
        await client.send(b"".join(b'{"ts":%.6f,"took":%d}\n' % pair for pair in requests()))
        await check_advice(client)


async def test_send_passes_work_on_whatever_the_daemons_unit(tmp_path):
    np.savetxt(path := tmp_path / "log", requests(), "%.6f", ",", header="time,took_ms", comments="")
    async with running(unit="ms", **MEASURED) as client:
        options = "--to", client.to, "--work-column", "took_ms", "--stamped", "end"
        sender = await asyncio.create_subprocess_exec(*PROGRAM, "send", path, *options)
        assert await sender.wait() == 0
        await check_advice(client)


def test_a_kafka_records_work_is_read_at_its_field():
    settings = KafkaSettings(bootstrap="127.0.0.1:1", time_from="record", work_field="took", work_unit="ms")
    records = [SimpleNamespace(key=None, timestamp=1, value=value) for value in (b'{"took":120}', b"{}")]
    (parsed,) = RecordReader(settings, None, 1000).read(records)
    np.testing.assert_equal(parsed.batches[0][1].work, [0.12, np.nan])
