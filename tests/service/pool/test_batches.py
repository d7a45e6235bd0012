"""What each call to a tracker is given."""

import numpy as np
import pytest
from daemons import tracked, wire
from examples import BURSTY
from streams import core

from streamfit.events.stamps import Stamps
from streamfit.service.ingest.dispatcher import Source
from streamfit.service.ingest.engine import Engine
from streamfit.service.pool.backlog import Backlog, Break
from streamfit.service.settings import Settings
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.table import Streams

BUSY = wire(BURSTY, 600, "busy")


@pytest.fixture
async def behind():
    """An engine after one round in which it was behind its sender."""
    engine = Engine(Settings(queue_bytes=1024), Streams(Profiles({}), 10), Publisher(0))
    engine.put(Source("tcp", "sender"), BUSY + wire(BURSTY, 5, "light"))
    await engine._run_round()
    await engine._until_tracked(None)
    yield engine
    engine.shut_down()


async def test_a_busy_stream_waits_for_more_but_a_light_one_does_not_and_nothing_is_lost(behind):
    assert [behind.streams.tracker(name).received for name in ("busy", "light")] == [0, 5]
    await behind._run_round()
    await behind._until_tracked(None)
    assert behind.streams.statuses["busy"].latest == tracked(BUSY)[-1]


async def test_saved_events_are_not_dropped_with_the_datagrams_of_a_full_stream(behind):
    behind.streams.schedule.full = frozenset({"busy"})
    behind.put(Source("udp", "udp"), b"1000 busy\n")
    await behind._run_round()
    await behind._until_tracked(None)
    assert behind.streams.rejected["stream_busy"] == 1
    assert behind.streams.tracker("busy").received == 600


def test_events_are_saved_up_only_until_they_are_many_or_old():
    backlog, stamps = Backlog(core()), Stamps(np.arange(2000))
    backlog.receive(stamps, now=0)
    assert [backlog.should_save_up(now) for now in (1, 3)] == [True, False]
    backlog.receive(stamps, now=1)
    assert not backlog.should_save_up(1)


def test_events_are_joined_but_never_across_a_break():
    backlog = Backlog(core())
    for item in None, Break(2), Break(3):
        backlog.receive(Stamps(np.arange(10)), now=0)
        backlog.queue(item)
    backlog.queue(Break(4))
    assert [len(item) if isinstance(item, Stamps) else item for item in backlog.items] == [20, (2,), 10, (7,)]
