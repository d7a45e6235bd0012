"""The daemon's trackers. Only the worker thread changes them; other threads read their statuses."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from prometheus_client import Histogram

from streamfit.model.stamps import Stamps
from streamfit.service import logs
from streamfit.service.profiles import Profiles
from streamfit.tracking.tracker import Tracker
from streamfit.tracking.update import Update


@dataclass(frozen=True, slots=True)
class Status:
    """A stream as it was after its last batch. It is replaced, never changed, so reading takes no lock."""

    stream: str
    received: int
    latest: Update | None
    updated_at: float | None
    rejected: Mapping[str, int]
    interventions: Mapping[str, int]
    changes: int
    refits: Mapping[str, int]


class Streams:
    def __init__(self, profiles: Profiles, limit: int) -> None:
        self.profiles = profiles
        self.statuses: dict[str, Status] = {}
        self.rejected: Counter[str] = Counter()
        self.failures = 0
        self.expired = 0
        # Each is called on the worker with the name of a stream that has just been removed.
        self.on_remove: list[Callable[[str], None]] = []
        self.refit_seconds = Histogram(
            "streamfit_refit_duration_seconds", "Time taken by each refit.", registry=None
        )
        self._limit = limit
        self._trackers: dict[str, Tracker] = {}
        self._last_fed: dict[str, float] = {}

    def admit(self, stream: str) -> bool:
        """Whether the stream has a tracker, opening one if there is room."""
        if stream not in self._trackers:
            if len(self._trackers) >= self._limit:
                return False
            tracker = self._trackers[stream] = Tracker(self.profiles.of(stream), stream=stream)
            tracker.refit_timer = self.refit_seconds.time
            logs.info("new stream", stream=stream)
        return True

    def feed(self, stream: str, parts: Iterable[Stamps]) -> list[Update]:
        """Give an admitted stream its events. If its tracker fails, that stream alone starts anew."""
        tracker, parts = self._trackers[stream], list(parts)
        self._last_fed[stream] = time.monotonic()
        try:
            updates = [update for part in parts for update in tracker.feed(part)]
            self._record(tracker, updates)
        except Exception:
            logs.exception("a tracker failed; its stream starts anew", stream=stream)
            self.failures += 1
            self.rejected["internal_error"] += sum(map(len, parts))
            self.remove(stream)
            return []
        return updates

    def remove(self, stream: str) -> None:
        """The one way out for a stream. Its next event would start it anew."""
        if self._trackers.pop(stream, None) is not None:
            self.statuses.pop(stream, None)
            self._last_fed.pop(stream, None)
            for forget in self.on_remove:
                forget(stream)

    def expire(self, idle_since: float) -> None:
        """Remove the streams that have had no event since this monotonic time."""
        for stream in [stream for stream, fed in self._last_fed.items() if fed < idle_since]:
            logs.info("idle stream expired", stream=stream)
            self.remove(stream)
            self.expired += 1

    def interrupt(self, streams: Iterable[str]) -> None:
        """Events of these streams may have been lost here."""
        for stream in streams:
            if tracker := self._trackers.get(stream):
                tracker.interrupt()

    def reject(self, reason: str, count: int, **context: object) -> None:
        self.rejected[reason] += count
        logs.warning("input rejected", reason=reason, count=count, **context)

    def _record(self, tracker: Tracker, updates: list[Update]) -> None:
        stream, rejected = tracker.stream, tracker.rejected
        before = self.statuses.get(stream)
        for reason, count in rejected.items():
            self.rejected[reason] += count - (before.rejected.get(reason, 0) if before else 0)
        self.statuses[stream] = Status(
            stream=stream,
            received=tracker.received,
            latest=tracker.latest,
            updated_at=time.time() if updates else before.updated_at if before else None,
            rejected=rejected,
            interventions=tracker.interventions,
            changes=tracker.changes,
            refits=tracker.refits,
        )
        for notice in tracker.take_notices():
            logs.warning("events were put right", stream=stream, detail=notice)
        for update in updates:
            if update.reason != "step":
                logs.info(f"model {update.reason}", stream=stream, events=update.events)
