"""Which streams the daemon has. Only the worker thread changes the table; others read its statuses."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

from prometheus_client import Histogram

from streamfit.events.stamps import Stamps
from streamfit.service import logs
from streamfit.service.history.past import Past
from streamfit.service.history.series import History
from streamfit.service.plans import Plans
from streamfit.service.pool.backlog import Backlog, Break
from streamfit.service.pool.schedule import Schedule
from streamfit.service.state.changes import restored_from, without_notes
from streamfit.service.state.deletions import Deletions
from streamfit.service.streams.admission import Admission
from streamfit.service.streams.monitor import Monitor
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.status import Status, hours_of_past
from streamfit.service.streams.storage import Storage
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.update import Update

__all__ = ["Owner", "Status", "Streams", "last_of_each_reason"]

# A stream with this much past has learned what it would take days to learn again.
_LONG_LIVED_HOURS = 24


class Owner(Protocol):
    """What feeds a Kafka stream, and saves it."""

    deletions: Deletions
    alive_until: float  # monotonic; until then, events that were written would be known of

    def note_updates(self, stream: str, updates: list[Update]) -> None:
        """The tracker of the stream with this name in the records has changed, and gave these updates."""


@dataclass(slots=True)
class Stream:
    backlog: Backlog
    sent_name: str  # a Kafka stream may be published under another
    settings: TrackerSettings  # its tracker's, once the backlog is tracked


class Streams:
    def __init__(self, profiles: Profiles, limit: int) -> None:
        self.profiles = profiles
        self.rejected: Counter[str] = Counter()
        self.failures = self.expired = self.displaced = self.conflicts = self.early_releases = 0
        # The `PartitionStreams` that feeds each Kafka stream. Socket streams have none.
        self.owners: dict[str, Owner] = {}
        self.schedule = Schedule()
        self.admission = Admission(self.schedule.busy.__contains__)
        self.monitor = Monitor(self._idle_tracker)
        self.statuses = self.monitor.statuses
        self.plans = Plans(self.statuses, self._idle_tracker, self._is_alive)
        self.histories: dict[str, History] = {}
        self.storage = Storage(self.monitor, self.histories, self.owners)
        # Each is called on the worker with the name of a stream that has just been removed.
        self.on_remove: list[Callable[[str], None]] = []
        self.refit_seconds = Histogram(
            "streamfit_refit_duration_seconds", "Time taken by each refit.", registry=None
        )
        self.longer_idle = 0.0  # the seconds by which a long-lived stream outlasts other idle ones
        self._limit = limit
        self._streams: dict[str, Stream] = {}

    def __contains__(self, stream: str) -> bool:
        return stream in self._streams

    def __getitem__(self, stream: str) -> Stream:
        return self._streams[stream]

    @property
    def held_bytes(self) -> int:
        return self.monitor.held_bytes

    @property
    def busy_count(self) -> int:
        return len(self.schedule.busy)

    @property
    def backlog_bytes(self) -> int:
        return self.schedule.size

    def tracker(self, stream: str) -> TrackerCore:
        """Not to be touched while the stream is busy."""
        return self._streams[stream].backlog.tracker

    def _idle_tracker(self, stream: str) -> TrackerCore | None:
        return None if stream in self.schedule else self.tracker(stream)

    def _is_alive(self, stream: str, now: float) -> bool:
        return stream in self.owners and now < self.owners[stream].alive_until

    def open_for_socket(self, stream: str) -> str | None:
        """Make the stream's tracker if it has none. Returns a reason if a socket may not feed it."""
        if stream in self.owners:
            return "kafka_stream"
        if stream in self._streams:
            self.expect(stream)
        elif self.make_room(stream):
            self.add(TrackerCore(self.profiles.of(stream), stream=stream))
            logs.info("new stream", stream=stream)
        else:
            return "too_many_streams"
        return None

    def expect(self, stream: str) -> None:
        """It is about to be fed, so it must not give way as idle."""
        self.admission.see(stream, time.monotonic())

    def make_room(self, stream: str) -> bool:
        """Whether this new name may be added, in place of a stream without a model if need be."""
        if len(self._streams) < self._limit:
            return True
        if (displaced := self.admission.displaced_by(stream, time.monotonic())) is None:
            return False
        logs.warning("max_streams is reached; a stream without a model gave way", stream=displaced)
        self.displaced += 1
        self.remove(displaced)
        return True

    def restore(self, stored: bytes, stream: str) -> tuple[TrackerCore, Past]:
        """A saved tracker under the current settings, and its past. It is not a stream until it is added."""
        snapshot, notes = without_notes(stored)
        return restored_from(snapshot, self.profiles.of(stream)), Past.from_notes(notes)

    def add(
        self,
        tracker: TrackerCore,
        owner: Owner | None = None,
        sent_name: str | None = None,
        past: Past | None = None,
    ) -> None:
        name, now = tracker.stream, time.monotonic()
        tracker.refit_timer = self.refit_seconds.time
        self._streams[name] = Stream(backlog := Backlog(tracker), sent_name or name, tracker.settings)
        if owner is not None:
            self.owners[name] = owner
        self.storage.add(backlog)
        self.monitor.add(tracker, now, is_stored=owner is not None or self.storage.unsaved is not None)
        if tracker.latest is None:
            self.admission.add(name, now)
        past = past or Past({})
        self.histories[name] = past.history(tracker.latest)
        if tracker.received:
            cadence = past.cadence(now).with_longest_gap(tracker.longest_recent_gap(), tracker.received)
            self.monitor.resume(name, cadence, past.evidence(now))
            self.monitor.count_of(name).resume(*past.bins_and_interval)
            self.monitor.note_tracked(tracker, now, past.updated_at or time.time())
            self.log_notices(name)

    def reconfigure(self, profiles: Profiles, limit: int) -> list[str]:
        """Each stream takes its new settings after its backlog. Returns those that do so without one."""
        self.profiles, self._limit, at_once = profiles, limit, []
        for name, stream in self._streams.items():
            if (settings := profiles.of(stream.sent_name)) != stream.settings:
                at_once += [] if stream.backlog.is_busy else [name]
                stream.settings = settings
                self.schedule.queue(stream.backlog, settings)
        return at_once

    def receive(self, stream: str, stamps: Stamps, may_drop: bool = False) -> None:
        """Take events, for the schedule to queue. A full backlog drops those that `may_drop`."""
        if not len(stamps):
            return
        backlog, now = self._streams[stream].backlog, time.monotonic()
        self.monitor.note_delivery(stream, stamps, now)
        self.histories[stream] = self.histories[stream].after_delivery(stamps)
        if may_drop and stream in self.schedule.full:
            self.reject("stream_busy", len(stamps), example=stream)
            self.schedule.queue(backlog, Break(len(stamps)))
        else:
            self.schedule.receive(backlog, stamps, now)

    def feed(self, stream: str, parts: list[Stamps]) -> None:
        """Take events and queue them at once, so that the stream is busy until it has tracked them."""
        for stamps in parts:
            self.receive(stream, stamps)
        self.schedule.queue(self._streams[stream].backlog)

    def remember(self, updates: Iterable[Update]) -> None:
        for update in updates:
            try:
                self.histories[update.stream] = self.histories[update.stream].after(update)
            except Exception:  # a fault in a chart must not cost the stream its model
                logs.exception("an update could not be added to its history", stream=update.stream)

    def interrupt(self, streams: Iterable[str], lost: Mapping[str, int]) -> None:
        """Events of these streams may have been lost here. `lost` has their number, where it is estimated."""
        for name in filter(self._streams.__contains__, streams):
            if name in self.schedule:
                self.schedule.queue(self._streams[name].backlog, Break(lost.get(name)))
                continue
            (tracker := self.tracker(name)).interrupt(lost=lost.get(name, 0))
            self.storage.mark_unsaved(name)
            if name in lost:
                self.monitor.note_drop(tracker, tracker.lost_share, time.monotonic())

    def delete(self, stream: str) -> Future[bool] | None:
        """Remove a stream. If it is stored, the result will say whether its removal was saved."""
        owner, sent_name = self.owners.get(stream), self._streams[stream].sent_name
        self.remove(stream)
        if owner is not None:
            return owner.deletions.add(sent_name)
        return None if self.storage.unsaved is None else self.storage.deletions.add(stream)

    def remove(self, stream: str) -> None:
        """Every removal goes through here. The stream's next event would start it anew."""
        if self._streams.pop(stream, None) is not None:
            self.schedule.cancel(stream)
            self.admission.discard(stream)
            self.monitor.remove(stream)
            self.storage.remove(stream)
            del self.histories[stream]
            self.owners.pop(stream, None)
            for forget in self.on_remove:
                forget(stream)

    def expire(self, idle_since: float, owner: Owner | None = None) -> None:
        """Remove this owner's streams that have had no event since this monotonic time."""
        long_idle = set(self.monitor.idle_since(idle_since - self.longer_idle))
        for name in self.monitor.idle_since(idle_since):
            status = self.statuses.get(name)
            if name not in long_idle and status and hours_of_past(status.latest) >= _LONG_LIVED_HOURS:
                continue
            if self.owners.get(name) is owner and name not in self.schedule:
                logs.info("idle stream expired", stream=name)
                self.remove(name)
                self.expired += 1

    def reject(self, reason: str, count: int, **context: object) -> None:
        self.rejected[reason] += count
        logs.warning("input rejected", reason=reason, count=count, **context)

    def log_notices(self, stream: str) -> None:
        for notice in self.tracker(stream).take_notices():
            logs.warning("stream notice", stream=stream, detail=notice)


def last_of_each_reason(updates: list[Update]) -> list[Update]:
    """Of one stream's updates, the last of each reason: no others can be published."""
    return sorted({update.reason: update for update in updates}.values(), key=attrgetter("events"))
