"""The daemon's streams. Only the worker thread changes the table; other threads read its statuses."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import Protocol

from prometheus_client import Histogram

from streamfit.events.stamps import Stamps
from streamfit.service import logs
from streamfit.service.pool.backlog import Backlog, Break, ReleaseHeld, Turn, remade
from streamfit.service.pool.schedule import Schedule
from streamfit.service.state.changes import changes_of, restored_from
from streamfit.service.streams.admission import Admission
from streamfit.service.streams.cadence import Cadence
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.status import Counters, Status, status_of
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.update import Update

# Beside those that are published, a round passes on this many updates, for the histories of a backlog. Each
# takes the event loop tens of microseconds.
_UPDATES_A_ROUND = 200

__all__ = ["Owner", "Status", "Streams", "last_of_each_reason"]

# Once over reorder_bytes, events are released down to this share of it, so that not every round has to.
_SHARE_AFTER_RELEASE = 0.9


class Owner(Protocol):
    """What feeds a Kafka stream, and saves it."""

    def note_updates(self, stream: str, updates: list[Update]) -> None:
        """The tracker of the stream with this name in the records has changed, and gave these updates."""


@dataclass(slots=True)
class _Stream:
    backlog: Backlog
    sent_name: str  # a Kafka stream may be published under another
    settings: TrackerSettings  # its tracker's, once the backlog is tracked
    cadence: Cadence
    is_releasing: bool = False
    is_slow: bool = False  # it was still busy at the end of a round
    # A checkpoint that finds it in a turn asks for its changes at the end of that turn, for the next one.
    wants_saving: bool = False
    changes: bytes | None = None
    # As of `changes`, of the checkpoint being written, and of the last one written.
    counters_of_changes: Counters | None = None
    being_saved: Counters | None = None
    saved: Counters | None = None


class Streams:
    def __init__(self, profiles: Profiles, limit: int) -> None:
        self.profiles = profiles
        self.schedule = Schedule()
        self.statuses: dict[str, Status] = {}
        self.rejected: Counter[str] = Counter()
        self.failures = 0
        self.expired = 0
        self.displaced = 0
        self.conflicts = 0
        self.held_bytes = 0  # the sum over `statuses`
        self.early_releases = 0
        # The `PartitionStreams` that feeds each Kafka stream. Socket streams have none.
        self.owners: dict[str, Owner] = {}
        # Socket streams changed since their checkpoint; None without a store.
        self.unsaved: set[str] | None = None
        # Each is called on the worker with the name of a stream that has just been removed.
        self.on_remove: list[Callable[[str], None]] = []
        # Set while events are fed whose sender cannot be slowed. A full backlog then drops them.
        self.may_drop = False
        self.refit_seconds = Histogram(
            "streamfit_refit_duration_seconds", "Time taken by each refit.", registry=None
        )
        self._limit = limit
        self._streams: dict[str, _Stream] = {}
        self._admission = Admission(self.schedule.busy.__contains__)
        self._updates: list[Update] = []

    def __contains__(self, stream: str) -> bool:
        return stream in self._streams

    @property
    def is_full(self) -> bool:
        return len(self._streams) >= self._limit

    @property
    def busy_count(self) -> int:
        return len(self.schedule.busy)

    @property
    def backlog_bytes(self) -> int:
        return self.schedule.size

    def tracker(self, stream: str) -> TrackerCore:
        """Not to be touched while the stream is busy."""
        return self._streams[stream].backlog.tracker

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
        self._admission.see(stream, time.monotonic())

    def make_room(self, stream: str) -> bool:
        """Whether this new name may be added, in place of a stream without a model if need be."""
        if not self.is_full:
            return True
        if (displaced := self._admission.displaced_by(stream, time.monotonic())) is None:
            return False
        logs.warning("max_streams is reached; a stream without a model gave way", stream=displaced)
        self.displaced += 1
        self.remove(displaced)
        return True

    def restore_tracker(self, snapshot: bytes, stream: str) -> TrackerCore:
        """A saved tracker under the current settings. It is not one of the streams until it is added."""
        return restored_from(snapshot, self.profiles.of(stream))

    def add(self, tracker: TrackerCore, owner: Owner | None = None, sent_name: str | None = None) -> None:
        name, now = tracker.stream, time.monotonic()
        tracker.refit_timer = self.refit_seconds.time
        stream = _Stream(Backlog(tracker), sent_name or name, tracker.settings, Cadence(now))
        self._streams[name] = stream
        if owner is not None:
            self.owners[name] = owner
        if owner is not None or self.unsaved is not None:
            stream.saved = Counters.of(tracker)
        if tracker.latest is None:
            self._admission.add(name, now)
        if tracker.received:
            self._set_status(status_of(tracker, stream.cadence, time.time(), saved=stream.saved))
            _log_news(tracker, [])

    def reconfigure(self, profiles: Profiles, limit: int) -> list[str]:
        """Each stream takes its new settings after its backlog. Returns those that do so without one."""
        self.profiles, self._limit, at_once = profiles, limit, []
        for name, stream in self._streams.items():
            if (settings := profiles.of(stream.sent_name)) != stream.settings:
                at_once += [] if stream.backlog.is_busy else [name]
                stream.settings = settings
                self.schedule.queue(stream.backlog, settings)
        return at_once

    def mark_unsaved(self, stream: str) -> None:
        if self.unsaved is not None and stream not in self.owners:
            self.unsaved.add(stream)

    def take_unsaved(self) -> dict[str, bytes | None]:
        """What to store of the socket streams that have changed; None for those that are gone."""
        names, self.unsaved = self.unsaved or (), set()
        taken: dict[str, bytes | None] = {}
        for name in names:
            if (stream := self._streams.get(name)) is None or name in self.owners:
                taken[name] = None
                continue
            backlog, changes, stream.changes = stream.backlog, stream.changes, None
            if backlog.has_turn:
                stream.wants_saving = True
                self.unsaved.add(name)
                if changes is not None:
                    taken[name], stream.being_saved = changes, stream.counters_of_changes
                continue
            if changes is not None:
                # They may be out of date, and later changes would build on them. A new tracker gives all.
                backlog.tracker = remade(backlog.tracker, backlog.tracker.settings)
            taken[name] = self.take_changes(name)
        return taken

    def take_changes(self, name: str) -> bytes:
        """What to store of a stream that is not in a turn."""
        stream = self._streams[name]
        stream.being_saved = Counters.of(stream.backlog.tracker)
        return changes_of(stream.backlog.tracker)

    def note_saved(self, names: Iterable[str]) -> None:
        """What was last taken of these streams has been written."""
        for name in names:
            if (stream := self._streams.get(name)) and stream.being_saved:
                stream.saved = stream.being_saved
                if status := self.statuses.get(name):
                    self.statuses[name] = replace(status, saved=stream.saved)

    def feed(self, stream: str, parts: list[Stamps]) -> list[Update]:
        """Queue a stream's events for `track`. Without a pool, track them and return the updates."""
        fed, now = self._streams[stream], time.monotonic()
        for _, alike in groupby(parts, attrgetter("field")):
            if len(run := Stamps.concatenate(list(alike))):
                fed.cadence = fed.cadence.after_delivery(now, run.times)
                if self.may_drop and stream in self.schedule.full:
                    self.reject("stream_busy", len(run), example=stream)
                    self.schedule.queue(fed.backlog, Break(len(run)))
                else:
                    self.schedule.queue(fed.backlog, run)
        return [] if self.schedule.pool else self.track()

    def interrupt(self, streams: Iterable[str], lost: Mapping[str, int]) -> None:
        """Events of these streams may have been lost here. `lost` has their number, where it is estimated."""
        for name in streams:
            if (stream := self._streams.get(name)) is None:
                continue
            if stream.backlog.is_busy:
                self.schedule.queue(stream.backlog, Break(lost.get(name)))
                continue
            (tracker := stream.backlog.tracker).interrupt(lost=lost.get(name, 0))
            self.mark_unsaved(name)
            if name in lost and (status := self.statuses.get(name)):
                drop = status.drop_after(tracker.lost_share, time.monotonic())
                self.statuses[name] = replace(status, lost_share=tracker.lost_share, drop=drop)

    def track(self) -> list[Update]:
        """Track what is queued, leaving slow streams to the pool. Returns the updates that are ready."""
        self.schedule.run(self._take_turn)
        self._admission.end_round()
        for name in self.schedule.busy:
            if not (stream := self._streams[name]).is_slow:
                stream.is_slow = True
                new = status_of(TrackerCore(stream.settings, name), stream.cadence, None)
                status = self.statuses.get(name, new)
                self.statuses[name] = replace(status, cadence=stream.cadence._replace(is_busy=True))
        updates, self._updates = self._updates, []
        return updates

    def limit_held(self, limit: int) -> list[Update]:
        """If over `limit` bytes are held for ordering, have the largest holders learn theirs now."""
        if (held := self.held_bytes) <= limit:
            return []
        for status in sorted(self.statuses.values(), key=attrgetter("held_bytes"), reverse=True):
            if held <= _SHARE_AFTER_RELEASE * limit:
                break
            held -= status.held_bytes
            if not (stream := self._streams[status.stream]).is_releasing:
                logs.warning(
                    "reorder_bytes is passed; held events are learned early",
                    stream=status.stream,
                    events=status.held_events,
                )
                self.early_releases += 1
                stream.is_releasing = True
                self.schedule.queue(stream.backlog, ReleaseHeld())
        return self.track()

    def measure_gaps(self, now: float) -> None:
        """Find the longest recent gap of the streams that have paused, before they could be called silent."""
        for name, status in self.statuses.items():
            if status.cadence.needs_longest_gap(now, status.received) and name not in self.schedule.busy:
                gap = self.tracker(name).longest_recent_gap()
                self._set_cadence(name, status.cadence.with_longest_gap(gap, status.received))

    def discount_wait(self, streams: Iterable[str], seconds: float) -> None:
        """Their senders were not read for this long, which is no silence of theirs."""
        now = time.monotonic()
        for name in self._streams.keys() & streams:
            if name not in self.schedule.busy:
                cadence = self._streams[name].cadence
                self._set_cadence(
                    name, cadence._replace(delivered_at=min(cadence.delivered_at + seconds, now))
                )

    def remove(self, stream: str) -> None:
        """Every removal goes through here. The stream's next event would start it anew."""
        if (removed := self._streams.pop(stream, None)) is not None:
            self.schedule.cancel(removed.backlog)
            self._admission.discard(stream)
            self.mark_unsaved(stream)
            self.owners.pop(stream, None)
            if status := self.statuses.pop(stream, None):
                self.held_bytes -= status.held_bytes
            self._updates = [update for update in self._updates if update.stream != stream]
            for forget in self.on_remove:
                forget(stream)

    def expire(self, idle_since: float, owner: Owner | None = None) -> None:
        """Remove this owner's streams that have had no event since this monotonic time."""
        idle = [name for name, stream in self._streams.items() if stream.cadence.delivered_at < idle_since]
        for name in idle:
            if self.owners.get(name) is owner and name not in self.schedule.busy:
                logs.info("idle stream expired", stream=name)
                self.remove(name)
                self.expired += 1

    def reject(self, reason: str, count: int, **context: object) -> None:
        self.rejected[reason] += count
        logs.warning("input rejected", reason=reason, count=count, **context)

    def _take_turn(self, turn: Turn) -> None:
        """If its tracker failed, that stream alone starts anew."""
        name = turn.backlog.name
        try:
            if turn.error:
                raise turn.error
            self._note_turn(self._streams[name], turn)
        except Exception:
            logs.exception("a tracker failed; its stream starts anew", stream=name)
            self.failures += 1
            self.rejected["internal_error"] += turn.backlog.events
            self.remove(name)

    def _note_turn(self, stream: _Stream, turn: Turn) -> None:
        name, tracker, now = stream.backlog.name, stream.backlog.tracker, time.monotonic()
        stream.is_releasing &= not turn.has_released
        cadence = stream.cadence
        if stream.is_slow and stream.backlog.is_busy:
            cadence = cadence._replace(is_busy=True)
        elif stream.is_slow:
            # Its sender may have been slowed until now.
            stream.is_slow = False
            cadence = stream.cadence = cadence._replace(delivered_at=now)
        before = self.statuses.get(name)
        updated_at = time.time() if turn.updates else before.updated_at if before else None
        status = status_of(tracker, cadence, updated_at, before.drop if before else (0.0, 0.0), stream.saved)
        if turn.lost_share is not None:
            status = replace(status, drop=status.drop_after(turn.lost_share, now))
        for reason, count in status.rejected.items():
            self.rejected[reason] += count - (before.rejected.get(reason, 0) if before else 0)
        self._set_status(status)
        _log_news(tracker, turn.updates)
        if status.latest is not None:
            self._admission.discard(name)
        self.mark_unsaved(name)
        if stream.wants_saving:
            stream.wants_saving, stream.changes = False, changes_of(tracker)
            stream.counters_of_changes = Counters.of(tracker)
        updates, room = last_of_each_reason(turn.updates), _UPDATES_A_ROUND - len(self._updates)
        sample = turn.updates[:: len(turn.updates) // room + 1] if room > 0 else []
        self._updates += sorted({*sample, *updates}, key=attrgetter("events"))
        if owner := self.owners.get(name):
            owner.note_updates(stream.sent_name, updates)

    def _set_status(self, status: Status) -> None:
        before, self.statuses[status.stream] = self.statuses.get(status.stream), status
        self.held_bytes += status.held_bytes - (before.held_bytes if before else 0)

    def _set_cadence(self, name: str, cadence: Cadence) -> None:
        self._streams[name].cadence = cadence
        if status := self.statuses.get(name):
            self.statuses[name] = replace(status, cadence=cadence)


def _log_news(tracker: TrackerCore, updates: list[Update]) -> None:
    for notice in tracker.take_notices():
        logs.warning("stream notice", stream=tracker.stream, detail=notice)
    for update in updates:
        if update.reason != "step":
            logs.info(f"model {update.reason}", stream=tracker.stream, events=update.events)


def last_of_each_reason(updates: list[Update]) -> list[Update]:
    """Of one stream's updates, the last of each reason: no others can be published."""
    return sorted({update.reason: update for update in updates}.values(), key=attrgetter("events"))
