"""Saving small batches up while the daemon is behind."""

from daemons import tracked, wire
from examples import BURSTY

from streamfit.service.ingest.dispatcher import Dispatcher, Read, Source
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.table import Streams


def test_a_busy_stream_waits_for_more_but_a_light_one_does_not_and_nothing_is_lost():
    streams, source = Streams(Profiles({}), 10), Source("tcp", "sender")
    dispatcher, busy = Dispatcher(streams, None, 1000), wire(BURSTY, 600, "busy")
    assert dispatcher.process([Read(source, busy + wire(BURSTY, 5, "light"))], is_behind=True) == []
    assert [streams.tracker(name).received for name in ("busy", "light")] == [0, 5]
    assert dispatcher.process([])[-1] == tracked(busy)[-1]
