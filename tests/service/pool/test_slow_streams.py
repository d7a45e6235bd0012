"""A stream is made slow by holding up its tracker, so that nothing here is timed."""

import asyncio
import socket
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

from daemons import TIMEOUT, running, tracked, wire
from examples import BURSTY

from streamfit.formats.wire.parser import WireParser
from streamfit.service.kafka.partition_streams import PartitionStreams

SLOW, LIGHT = wire(BURSTY, 60_000, "slow"), wire(BURSTY, 3000, "light", seed=1)
CUT = SLOW.index(b"\n") + 1


async def until(condition):
    async with asyncio.timeout(TIMEOUT):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


@asynccontextmanager
async def held_up(streams):
    tracker, release = streams.tracker("slow"), threading.Event()
    feed = tracker.feed
    tracker.feed = lambda stamps: release.wait(TIMEOUT) and feed(stamps)
    try:
        yield
    finally:
        release.set()


async def track_light(daemon):
    _, writer = await daemon.connect()
    writer.write(LIGHT)
    await daemon.until("events_total", 3000, stream="light")
    assert await daemon.latest("light") == tracked(LIGHT)[-1].to_document()
    writer.close()


async def test_a_slow_stream_slows_only_its_sender_is_not_silent_and_is_stored_whole(tmp_path):
    async with running(queue_bytes=4096, state_dir=tmp_path, checkpoint_interval="20ms") as daemon:
        engine = daemon.daemon.engine
        await daemon.send(SLOW[:CUT])
        async with held_up(engine.streams):
            sending = asyncio.create_task(daemon.send(SLOW[CUT:]))
            await until(lambda: engine.streams.schedule.full)
            await track_light(daemon)
            assert engine.received_bytes["tcp"] - len(LIGHT) < len(SLOW)
            await daemon.pass_time(3600)
            assert (await daemon.streams())["slow"]["health"] == "learning"
        await sending
    async with running(state_dir=tmp_path) as daemon:
        assert await daemon.latest("slow") == tracked(SLOW)[-1].to_document()


async def test_udp_drops_only_the_events_of_the_full_backlog():
    lines = SLOW.splitlines(keepends=True)
    async with running(queue_bytes=4096) as daemon:
        streams = daemon.daemon.engine.streams
        await daemon.send(lines[0])
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            async with held_up(streams):
                udp.sendto(b"".join(lines[1:401]), daemon.addresses["udp"])
                await until(lambda: streams.schedule.full)
                udp.sendto(b"".join(lines[401:411]) + b"1 light\n", daemon.addresses["udp"])
                await daemon.until("events_total", 1, stream="light")
        await daemon.send(b"\n")
        await daemon.until("events_total", 401, stream="slow")
        assert streams.rejected["stream_busy"] == 10


async def test_a_partitions_changes_wait_for_its_slow_stream_and_other_streams_do_not():
    def records(data):
        return [SimpleNamespace(offset=0, data=data)]

    async with running() as daemon:
        engine = daemon.daemon.engine
        reader = SimpleNamespace(read=lambda given: [WireParser().feed(given[0].data)])
        partition = PartitionStreams(engine.streams, 0, reader)
        await engine.change_streams(partition.track, records(SLOW[:CUT]))
        await engine.run_on_worker(partition.take_changes)
        async with held_up(engine.streams):
            await engine.change_streams(partition.track, records(SLOW[CUT:]))
            taking = asyncio.create_task(engine.run_on_worker(partition.take_changes))
            await track_light(daemon)
            assert not taking.done()
        assert [updates[-1] for updates in (await taking).updates.values()] == [tracked(SLOW)[-1]]


async def test_a_busy_stream_can_be_deleted_and_starts_anew():
    async with running() as daemon:
        engine = daemon.daemon.engine
        await daemon.send(SLOW[:CUT])
        async with held_up(engine.streams):
            sending = asyncio.create_task(daemon.send(SLOW[CUT : SLOW.index(b"\n", 9000) + 1]))
            await until(lambda: engine.streams.busy_count)
            assert await engine.delete_stream("slow")
            await sending
        await daemon.send(b"1 slow\n")
        assert (await daemon.streams())["slow"]["received"] == 1
        assert not await engine.delete_stream("unknown")
