"""Saving small batches up while the daemon is behind."""

from daemons import tracked, wire
from examples import BURSTY

from streamfit.service.ingest.dispatcher import Dispatcher, Read, Source
from streamfit.service.ingest.engine import Engine
from streamfit.service.settings import Settings
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.table import Streams


def test_a_busy_stream_waits_for_more_but_a_light_one_does_not_and_nothing_is_lost():
    streams, source = Streams(Profiles({}), 10), Source("tcp", "sender")
    dispatcher, busy = Dispatcher(streams, None, 1000), wire(BURSTY, 600, "busy")
    assert dispatcher.process([Read(source, busy + wire(BURSTY, 5, "light"))], is_behind=True) == []
    assert [streams.tracker(name).received for name in ("busy", "light")] == [0, 5]
    assert dispatcher.process([])[-1] == tracked(busy)[-1]


async def test_saved_events_are_not_dropped_with_the_datagrams_of_a_full_stream():
    streams = Streams(Profiles({}), 10)
    engine = Engine(Settings(queue_bytes=1024), streams, Publisher(0))
    engine.put(Source("tcp", "sender"), wire(BURSTY, 600, "busy"))
    await engine._run_round()
    assert streams.tracker("busy").received == 0
    streams.schedule.full = frozenset({"busy"})
    engine.put(Source("udp", "udp"), b"1000 busy\n")
    await engine._run_round()
    engine.shut_down()
    assert streams.rejected["stream_busy"] == 1
