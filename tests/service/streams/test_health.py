"""Health, ordering and loss, over the sockets of a real daemon."""

import asyncio

import numpy as np
import pytest
from daemons import running

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode


def poisson(rate, seconds, seed=0):
    random = np.random.default_rng(seed)
    return np.sort(random.uniform(0, seconds, random.poisson(rate * seconds)))


def lines(times, stream="web"):
    return encode(stream, Stamps.from_arrays(1.7e9 + times))


async def flush_in_turn(daemon, senders, period, rate, seconds, stream="web", paced=False):
    """Each sender has its own connection, and writes what it has gathered once a period."""
    flushes = []
    for sender in range(senders):
        times = poisson(rate / senders, seconds, seed=sender)
        ends = np.arange(period * (sender + 1) / senders, seconds, period)
        flushes += zip(
            ends, [sender] * len(ends), np.split(times, np.searchsorted(times, ends)), strict=False
        )
    writers = [(await daemon.connect())[1] for _ in range(senders)]
    engine = daemon.daemon.engine
    sent = engine.received_bytes["tcp"]
    for _, sender, times in sorted(flushes, key=lambda flush: flush[0]):
        writers[sender].write(data := lines(times, stream) if len(times) else b"")
        sent += len(data)
        while engine.received_bytes["tcp"] < sent:  # noqa: ASYNC110
            await asyncio.sleep(0)
        if paced:
            await daemon.send(b"\n")
    await daemon.send(b"\n")  # returns once all that came before it is tracked
    for writer in writers:
        writer.close()


@pytest.mark.parametrize(
    ("senders", "period", "rate", "seconds"), [(4, 1, 5000, 60), (2, 5, 1000, 200), (20, 0.1, 20_000, 8)]
)
async def test_senders_that_flush_in_turn_give_the_right_rate(senders, period, rate, seconds):
    async with running() as daemon:
        await flush_in_turn(daemon, senders, period, rate, seconds)
        row = (await daemon.streams())["web"]
        assert (await daemon.latest("web"))["summary"]["rate"] == pytest.approx(rate, rel=0.02)
        assert "clock_step" not in row["interventions"]
        assert row["health"] == "ok"
        assert await daemon.metric("allowed_lateness_seconds") >= period / 2
        assert await daemon.metric("held_events") > 0


async def test_senders_whose_events_are_not_ordered_are_lossy():
    async with running(reorder_events=0) as daemon:
        await flush_in_turn(daemon, 4, 1, 1000, 20)
        assert (await daemon.streams())["web"]["health"] == "lossy"
        assert await daemon.metric("health", health="lossy") == 1
        assert await daemon.metric("lost_share_ratio") > 0.01


async def test_reorder_bytes_releases_the_largest_holder_and_spares_the_rest():
    async with running(reorder_bytes=40_000) as daemon:
        await flush_in_turn(daemon, 2, 1, 100, 30, "small")
        held = await daemon.metric("held_events", stream="small")
        assert await daemon.metric("early_releases_total") == 0
        await flush_in_turn(daemon, 2, 1, 20_000, 5, "large", paced=True)
        assert await daemon.metric("early_releases_total") > 0
        assert await daemon.metric("held_bytes") <= 40_000
        assert await daemon.metric("held_events", stream="small") == held > 0
        assert (await daemon.streams())["large"]["health"] == "lossy"
        for name in ("small", "large"):
            await daemon.daemon.engine.change_streams(daemon.daemon.engine.streams.remove, name)
        assert await daemon.metric("held_bytes") == 0


@pytest.mark.parametrize("restored", [False, True])
async def test_silence_is_judged_against_each_streams_own_pauses(tmp_path, restored):
    bursts = np.concatenate([60 * minute + poisson(1000, 3, minute) for minute in range(6)])
    records = {"fast": poisson(1000, 5), "slow": poisson(0.1, 5000), "bursts": bursts, "new": np.zeros(1)}

    async def check(daemon):
        assert (await daemon.streams())["fast"]["rate"] == pytest.approx(1000, rel=0.1)
        await daemon.pass_time(14)
        rows = await daemon.streams()
        healths = {name: row["health"] for name, row in rows.items()}
        assert healths == {"fast": "silent", "slow": "ok", "bursts": "ok", "new": "learning"}
        assert rows["fast"]["seconds_since_event"] >= 14
        assert (
            rows["fast"]["rate"] == await daemon.metric("current_event_rate_per_second", stream="fast") == 0
        )
        assert rows["slow"]["rate"] == pytest.approx(0.1, rel=0.2)
        await daemon.pass_time(45)
        assert (await daemon.streams())["bursts"]["health"] == "ok"
        await daemon.pass_time(600)
        assert await daemon.metric("health", health="silent") == 4
        await daemon.send(lines(np.array([5.0]), "fast"))
        assert (await daemon.streams())["fast"]["health"] == "ok"

    async with running(state_dir=tmp_path) as daemon:
        await daemon.send(*(lines(times, name) for name, times in records.items()))
        if not restored:
            await check(daemon)
    if restored:
        async with running(state_dir=tmp_path) as daemon:
            await check(daemon)
