"""Deciding which updates are published when, and holding them for each subscriber. Event loop only."""

import asyncio
from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager

from streamfit.tracking.update import Update

# The last update for each (stream, reason), with its serial number. A later step cannot replace a change,
# and a subscriber that falls behind holds at most one update for each reason of each stream.
_Latest = dict[tuple[str, str], tuple[int, Update]]


class Subscription:
    def __init__(self, stream: str | None, current: Iterable[tuple[int, Update]], serial: int) -> None:
        self.stream = stream
        self._initial = list(current)
        self._serial_at_start = serial
        self.waiting: _Latest = {}
        self._closed = False
        self._wake = asyncio.Event()

    async def take(self, timeout_seconds: float) -> list[Update] | None:
        """The waiting updates, oldest first: an empty list after the timeout, and None once closed."""
        if not (self._initial or self.waiting or self._closed):
            self._wake.clear()
            try:
                async with asyncio.timeout(timeout_seconds):
                    await self._wake.wait()
            except TimeoutError:
                return []
        # What was submitted before subscribing is covered by the current models.
        due = self._initial + sorted(
            entry for entry in self.waiting.values() if entry[0] > self._serial_at_start
        )
        self._initial, self.waiting = [], {}
        return None if self._closed and not due else [update for _, update in due]

    def deliver(self, batch: _Latest) -> None:
        if batch:
            self.waiting |= batch
            self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()


class Publisher:
    """Publishes at once if the last publication is an interval old, and otherwise when it will be."""

    def __init__(self, interval: float) -> None:
        self.subscriptions: set[Subscription] = set()
        self.subscribers = 0  # the subscriptions of clients
        self.dropped_subscribers = 0
        self._interval = interval
        self._serial = 0
        self._current: dict[str, tuple[int, Update]] = {}
        self._unpublished: _Latest = {}
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False

    def submit(self, updates: Iterable[Update]) -> None:
        for update in updates:
            self._serial += 1
            self._current[update.stream] = self._unpublished[update.stream, update.reason] = (
                self._serial,
                update,
            )
        if self._timer is None:
            self._publish_and_wait()

    def forget(self, streams: Set[str]) -> None:
        """Drop all that is held of these streams, for subscribers who are behind as well."""
        if not streams:
            return
        for stream in streams:
            self._current.pop(stream, None)
        for table in (self._unpublished, *(subscription.waiting for subscription in self.subscriptions)):
            for key in [key for key in table if key[0] in streams]:
                del table[key]

    @contextmanager
    def subscribe(self, stream: str | None = None, internal: bool = False) -> Iterator[Subscription]:
        """The current models, then each published update; of one stream, or of all.

        An `internal` subscription is the daemon's own, and does not count toward max_subscribers.
        """
        current = [entry for name, entry in self._current.items() if stream in (None, name)]
        subscription = Subscription(stream, current, self._serial)
        if self._closed:
            subscription.close()
        self.subscriptions.add(subscription)
        self.subscribers += not internal
        try:
            yield subscription
        finally:
            self.subscriptions.discard(subscription)
            self.subscribers -= not internal

    def close(self) -> None:
        """Publish what is held, and end every subscription after it."""
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._publish()
        for subscription in self.subscriptions:
            subscription.close()

    def _publish_and_wait(self) -> None:
        self._timer = None
        if self._unpublished:
            self._publish()
            if self._interval:
                self._timer = asyncio.get_running_loop().call_later(self._interval, self._publish_and_wait)

    def _publish(self) -> None:
        batch, self._unpublished = self._unpublished, {}
        parts: dict[str | None, _Latest] = {subscription.stream: {} for subscription in self.subscriptions}
        for key, entry in batch.items():
            if key[0] in parts:
                parts[key[0]][key] = entry
        parts[None] = batch
        for subscription in self.subscriptions:
            subscription.deliver(parts[subscription.stream])
