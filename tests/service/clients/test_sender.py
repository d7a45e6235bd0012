import pytest
from daemons import running

from streamfit.events.stamps import Stamps
from streamfit.service.clients.pacing import paced
from streamfit.service.clients.sender import Sender


async def test_a_sender_learns_that_the_daemon_stopped_first():
    async with running() as daemon:
        with Sender(daemon.to) as sender:
            sender.send("lan", Stamps.from_arrays([1.0]))
            await daemon.until("events_total", 1)
            await daemon.daemon.stop()
            with pytest.raises(ConnectionError, match="before it had read everything"):
                sender.finish()


def test_pacing_keeps_each_streams_events_and_their_order():
    batches = [("a", [0, 3, 2, 5]), ("b", [1, 4]), ("a", [6, 7])]
    sent = {"a": [], "b": []}
    for name, stamps in paced([(name, Stamps.from_arrays(times)) for name, times in batches], 100):
        sent[name] += (stamps.times // 10**9).tolist()
    assert sent == {"a": [0, 3, 2, 5, 6, 7], "b": [1, 4]}
