"""The daemon's trackers. Only the worker thread changes them; other threads read their statuses."""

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
from streamfit.service.state.changes import changes_of, restored_from
from streamfit.service.streams.cadence import Cadence
from streamfit.service.streams.profiles import Profiles
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update

# Once over reorder_bytes, events are released down to this share of it, so that not every round has to.
_SHARE_AFTER_RELEASE = 0.9
# The lost share after dropped input is shown this long. A backlog would wash it out between two scrapes.
_DROP_SHOWN_SECONDS = 60.0


class Owner(Protocol):
    """What feeds a Kafka stream, and saves it."""

    def note_release(self, name: str, updates: list[Update]) -> None:
        """The stream's held events were learned early, which gave these updates."""


@dataclass(frozen=True, slots=True)
class Status:
    """A stream as it was after its last batch. It is replaced, never changed, so reading takes no lock."""

    stream: str
    received: int
    arrivals: int  # since this process took the stream on
    latest: Update | None
    updated_at: float | None
    rejected: Mapping[str, int]
    interventions: Mapping[str, int]
    changes: int
    refits: Mapping[str, int]
    cadence: Cadence
    lost_share: float
    lateness: float
    held_events: int
    held_bytes: int
    # The highest lost share that dropped input has lately caused, and until when it stands (monotonic).
    drop: tuple[float, float]

    def lost_share_at(self, now: float) -> float:
        share, until = self.drop
        return max(self.lost_share, share if now < until else 0.0)


class Streams:
    def __init__(self, profiles: Profiles, limit: int) -> None:
        self.profiles = profiles
        self.statuses: dict[str, Status] = {}
        self.rejected: Counter[str] = Counter()
        self.failures = 0
        self.expired = 0
        self.conflicts = 0
        self.held_bytes = 0  # the sum over `statuses`
        self.early_releases = 0
        # The `PartitionStreams` that feeds each Kafka stream. Socket streams have none.
        self.owners: dict[str, Owner] = {}
        # Socket streams changed since their checkpoint; None without a store.
        self.unsaved: set[str] | None = None
        # Each is called on the worker with the name of a stream that has just been removed.
        self.on_remove: list[Callable[[str], None]] = []
        self.refit_seconds = Histogram(
            "streamfit_refit_duration_seconds", "Time taken by each refit.", registry=None
        )
        self._limit = limit
        self._trackers: dict[str, TrackerCore] = {}
        self._cadences: dict[str, Cadence] = {}

    def __contains__(self, stream: str) -> bool:
        return stream in self._trackers

    @property
    def is_full(self) -> bool:
        return len(self._trackers) >= self._limit

    def tracker(self, stream: str) -> TrackerCore:
        return self._trackers[stream]

    def open_for_socket(self, stream: str) -> str | None:
        """Make the stream's tracker if it has none. Returns a reason if a socket may not feed it."""
        if stream in self._trackers:
            return "kafka_stream" if stream in self.owners else None
        if self.is_full:
            return "too_many_streams"
        self.add(TrackerCore(self.profiles.of(stream), stream=stream))
        logs.info("new stream", stream=stream)
        return None

    def restore_tracker(self, snapshot: bytes, stream: str) -> TrackerCore:
        """A saved tracker under the current settings. It is not one of the streams until it is added."""
        return restored_from(snapshot, self.profiles.of(stream))

    def add(self, tracker: TrackerCore, owner: Owner | None = None) -> None:
        tracker.refit_timer = self.refit_seconds.time
        self._trackers[tracker.stream], self._cadences[tracker.stream] = tracker, Cadence(time.monotonic())
        if owner is not None:
            self.owners[tracker.stream] = owner
        if tracker.received:
            self._update_status(tracker, [], restored=True)

    def reconfigure(self, profiles: Profiles, limit: int) -> None:
        self.profiles, self._limit = profiles, limit
        for stream, old in list(self._trackers.items()):
            if (settings := profiles.of(stream)) != old.settings:
                tracker = self._trackers[stream] = TrackerCore.restore(old.snapshot(), settings)
                tracker.refit_timer, tracker.arrivals = old.refit_timer, old.arrivals
                self.mark_unsaved(stream)
                self._update_status(tracker, [], restored=True)

    def mark_unsaved(self, stream: str) -> None:
        if self.unsaved is not None and stream not in self.owners:
            self.unsaved.add(stream)

    def take_unsaved(self) -> dict[str, bytes | None]:
        """Snapshots of the socket streams that have changed; None for those that are gone."""
        names, self.unsaved = self.unsaved or (), set()
        held = {name for name in names if name in self._trackers and name not in self.owners}
        return {name: changes_of(self._trackers[name]) if name in held else None for name in names}

    def feed(self, stream: str, parts: list[Stamps]) -> list[Update]:
        """Track a stream's events, and return the updates that can be published.

        If its tracker fails, that stream alone starts anew.
        """
        tracker = self._trackers[stream]
        now = time.monotonic()
        self.mark_unsaved(stream)
        try:
            updates = []
            for _, alike in groupby(parts, attrgetter("field")):
                if len(run := Stamps.concatenate(list(alike))):
                    self._cadences[stream] = self._cadences[stream].after_delivery(now, run.times)
                    updates += tracker.feed(run)
            self._update_status(tracker, updates)
        except Exception:
            self._fail(stream, sum(map(len, parts)))
            return []
        return last_of_each_reason(updates)

    def limit_held(self, limit: int) -> list[Update]:
        """If over `limit` bytes are held for ordering, have the largest holders learn theirs now."""
        if self.held_bytes <= limit:
            return []
        updates = []
        for status in sorted(self.statuses.values(), key=attrgetter("held_bytes"), reverse=True):
            if self.held_bytes <= _SHARE_AFTER_RELEASE * limit:
                break
            updates += self._release_held(status)
        return updates

    def measure_gaps(self, now: float) -> None:
        """Find the longest recent gap of the streams that have paused, before they could be called silent."""
        for stream, status in self.statuses.items():
            if status.cadence.needs_longest_gap(now, status.received):
                gap = self._trackers[stream].longest_recent_gap()
                cadence = self._cadences[stream] = status.cadence.with_longest_gap(gap, status.received)
                self.statuses[stream] = replace(status, cadence=cadence)

    def remove(self, stream: str) -> None:
        """Every removal goes through here. The stream's next event would start it anew."""
        if self._trackers.pop(stream, None) is not None:
            self.mark_unsaved(stream)
            self.owners.pop(stream, None)
            if status := self.statuses.pop(stream, None):
                self.held_bytes -= status.held_bytes
            del self._cadences[stream]
            for forget in self.on_remove:
                forget(stream)

    def expire(self, idle_since: float, owner: Owner | None = None) -> None:
        """Remove this owner's streams that have had no event since this monotonic time."""
        idle = [stream for stream, cadence in self._cadences.items() if cadence.delivered_at < idle_since]
        for stream in [stream for stream in idle if self.owners.get(stream) is owner]:
            logs.info("idle stream expired", stream=stream)
            self.remove(stream)
            self.expired += 1

    def interrupt(self, streams: Iterable[str], lost: Mapping[str, int]) -> None:
        """Events of these streams may have been lost here. `lost` has their number, where it is estimated."""
        for stream in streams:
            if tracker := self._trackers.get(stream):
                tracker.interrupt(lost=lost.get(stream, 0))
                self.mark_unsaved(stream)
                if stream in lost and (status := self.statuses.get(stream)):
                    share, now = tracker.lost_share, time.monotonic()
                    is_highest = share >= status.drop[0] or now >= status.drop[1]
                    drop = (share, now + _DROP_SHOWN_SECONDS) if is_highest else status.drop
                    self.statuses[stream] = replace(status, lost_share=share, drop=drop)

    def reject(self, reason: str, count: int, **context: object) -> None:
        self.rejected[reason] += count
        logs.warning("input rejected", reason=reason, count=count, **context)

    def _release_held(self, status: Status) -> list[Update]:
        stream, tracker = status.stream, self._trackers[status.stream]
        logs.warning(
            "reorder_bytes is passed; held events are learned early", stream=stream, events=status.held_events
        )
        self.early_releases += 1
        self.mark_unsaved(stream)
        try:
            updates = tracker.release_held()
            self._update_status(tracker, updates)
        except Exception:
            self._fail(stream, status.held_events)
            return []
        updates = last_of_each_reason(updates)
        if owner := self.owners.get(stream):
            owner.note_release(stream, updates)
        return updates

    def _fail(self, stream: str, events: int) -> None:
        logs.exception("a tracker failed; its stream starts anew", stream=stream)
        self.failures += 1
        self.rejected["internal_error"] += events
        self.remove(stream)

    def _update_status(self, tracker: TrackerCore, updates: list[Update], restored: bool = False) -> None:
        stream, rejected = tracker.stream, tracker.rejected
        before = self.statuses.get(stream)
        for reason, count in () if restored else rejected.items():
            self.rejected[reason] += count - (before.rejected.get(reason, 0) if before else 0)
        status = self.statuses[stream] = Status(
            stream=stream,
            received=tracker.received,
            arrivals=tracker.arrivals,
            latest=tracker.latest,
            updated_at=time.time() if updates or restored else before.updated_at if before else None,
            rejected=rejected,
            interventions=tracker.interventions,
            changes=tracker.changes,
            refits=tracker.refits,
            cadence=self._cadences[stream],
            lost_share=tracker.lost_share,
            lateness=tracker.lateness,
            held_events=tracker.held_events,
            held_bytes=tracker.held_bytes,
            drop=before.drop if before else (0.0, 0.0),
        )
        self.held_bytes += status.held_bytes - (before.held_bytes if before else 0)
        for notice in tracker.take_notices():
            logs.warning("stream notice", stream=stream, detail=notice)
        for update in updates:
            if update.reason != "step":
                logs.info(f"model {update.reason}", stream=stream, events=update.events)


def last_of_each_reason(updates: list[Update]) -> list[Update]:
    """Of one stream's updates, the last of each reason: no others can be published."""
    return sorted({update.reason: update for update in updates}.values(), key=attrgetter("events"))
