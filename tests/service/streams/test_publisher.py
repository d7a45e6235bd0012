from streamfit import Update
from streamfit.service.streams.publisher import Publisher


def update(events, reason="step", stream="lan"):
    return Update(stream, 0.0, events, float(events), reason, {})


async def taken(subscription):
    return [(update.events, update.reason) for update in await subscription.take(0)]


async def test_steps_are_thinned_but_do_not_swallow_a_change():
    publisher = Publisher(interval=3600)
    with publisher.subscribe() as subscription:
        publisher.submit([update(1, "bootstrap")])
        assert await taken(subscription) == [(1, "bootstrap")]
        publisher.submit([update(2), update(3, "change"), update(4), update(5, "refit"), update(6)])
        assert await taken(subscription) == []
        publisher.close()
        assert await taken(subscription) == [(3, "change"), (5, "refit"), (6, "step")]
        assert await subscription.take(0) is None


async def test_a_slow_subscriber_gets_only_the_latest_of_its_stream():
    publisher = Publisher(interval=0)
    with publisher.subscribe("lan") as subscription:
        for events in range(1000):
            publisher.submit([update(events), update(events + 5000, stream="other")])
        assert await taken(subscription) == [(999, "step")]


async def test_a_new_subscriber_never_gets_a_held_update_twice():
    publisher = Publisher(interval=3600)
    publisher.submit([update(1)])
    publisher.submit([update(2, "change"), update(3)])
    with publisher.subscribe() as subscription:
        publisher.close()
        assert await taken(subscription) == [(3, "step")]
