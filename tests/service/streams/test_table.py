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
        await daemon.send(b"1 old\n")
        await daemon.send(b"2 new\n3 old\n4 new\n")
        assert {name: row["received"] for name, row in (await daemon.streams()).items()} == {"old": 2}
        assert await daemon.metric("rejected_total", reason="too_many_streams") == 2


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
