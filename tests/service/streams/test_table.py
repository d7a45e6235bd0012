import asyncio

from daemons import TIMEOUT, running, tracked, wire
from examples import BURSTY

from streamfit.service.configuration import load_settings
from streamfit.service.ingest.dispatcher import Source
from streamfit.service.ingest.engine import Engine
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.table import Streams


async def test_streams_past_the_limit_are_refused_and_old_ones_go_on():
    async with running(max_streams=1) as daemon:
        await daemon.send(wire(BURSTY, 1000, "old"))
        await daemon.send(b"2 new\n300 old\n4 new\n")
        assert {name: row["received"] for name, row in (await daemon.streams()).items()} == {"old": 1001}
        assert await daemon.metric("rejected_total", reason="too_many_streams") == 2


async def test_the_longest_idle_name_without_a_model_gives_way():
    async with running(max_streams=3) as daemon:
        for data in wire(BURSTY, 1000, "old"), b"1 first\n", b"1 second\n", b"1 new\n":
            await daemon.send(data)
        assert (await daemon.streams()).keys() == {"old", "second", "new"}
        assert daemon.daemon.engine.streams.displaced == 1


async def test_a_real_stream_reaches_a_model_during_a_flood_of_names():
    lines = wire(BURSTY, 600).splitlines(keepends=True)
    async with running(max_streams=10) as daemon:
        for start in range(0, 600, 20):
            junk = b"".join(b"1 junk%d-%d\n" % (start, number) for number in range(100))
            await daemon.send(junk + b"".join(lines[start : start + 20]))
        row = (await daemon.streams())["lan"]
        assert row["received"] >= 560
        assert row["events"] > 0


async def test_one_trackers_failure_touches_no_other_stream():
    data = wire(BURSTY, 3000, "sound")
    async with running() as daemon:
        await daemon.send(b"0 broken\n")
        daemon.daemon.engine.streams.tracker("broken").feed = None  # so that feeding it raises
        await daemon.send(b"1 broken\n" + data)
        assert await daemon.latest("sound") == tracked(data)[-1].to_document()
        assert await daemon.metric("failures_total") == 1
        await daemon.send(b"2 broken\n")
        assert (await daemon.streams())["broken"]["received"] == 1


async def test_an_idle_stream_vanishes_and_frees_its_place():
    async with running(max_streams=1, idle_timeout="200ms") as daemon:
        _, writer = await daemon.connect()
        writer.write(wire(BURSTY, 1000))
        await daemon.until("expired_streams_total", 1)
        assert await daemon.streams() == {}
        assert 'stream="' not in (await daemon.get("/metrics"))[1]
        await daemon.send(b"1 new\n")
        await daemon.until("expired_streams_total", 2)
        writer.close()


async def test_a_removed_stream_leaves_nothing_with_its_sender_or_for_new_subscribers():
    settings, publisher = load_settings(), Publisher(interval=0)
    engine = Engine(settings, Streams(Profiles({}), settings.max_streams), publisher)
    source, tracked_all = Source("tcp", "test"), asyncio.Event()

    async def remembered():
        with publisher.subscribe() as subscription:
            return source.streams, [update.stream for update in await subscription.take(0)]

    working = asyncio.create_task(engine.run())
    engine.put(source, wire(BURSTY, 1000))
    engine.when_tracked(tracked_all.set)
    await asyncio.wait_for(tracked_all.wait(), TIMEOUT)
    assert await remembered() == ({"lan"}, ["lan"])
    await engine.change_streams(engine.streams.remove, "lan")
    assert await remembered() == (set(), [])
    engine.close()
    await working
    engine.shut_down()
