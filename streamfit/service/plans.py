"""The servers to ask for now: each stream's plan, followed by the wall clock between its updates."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from streamfit.events.stamps import NANOSECONDS
from streamfit.service import logs
from streamfit.service.streams.status import Planned, Status
from streamfit.support.arrays import Document
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update

# An update's own advice stands for this many seconds of the stream's time. The planner decides every 15.
_FRESH_SECONDS = 3.0
# Streams are visited in turn, for at most this long in each period.
_PERIOD, _LONGEST_VISITS = 1.0, 0.05
# Where a silence is known to be real, servers are kept this long after they could first have been ready.
_KEPT_SECONDS = 300.0


def servers_now(status: Status, advice: Document) -> int | None:
    """`advice` is the latest update's. With no `service_time`, its `servers` is the question, not advice."""
    if "model_servers" not in advice:
        return None
    return status.planned.servers if status.planned else advice.get("servers")


def for_autoscaler(servers: int) -> int:
    """The least number over 10% above every smaller pool. Kubernetes' autoscaler ignores any nearer one."""
    return servers + max(servers - 1, 0) // 10


class Plans:
    """Keeps `Status.planned`. Only the worker calls it, since it reads the events that trackers hold."""

    def __init__(
        self,
        statuses: dict[str, Status],
        idle_tracker: Callable[[str], TrackerCore | None],
        is_alive: Callable[[str, float], bool],
    ) -> None:
        self._statuses, self._idle_tracker, self._is_alive = statuses, idle_tracker, is_alive
        self._unvisited: deque[str] = deque()
        self._due = 0.0

    def follow(self, now: float) -> None:
        if now < self._due:
            return
        self._due, deadline = now + _PERIOD, time.monotonic() + _LONGEST_VISITS
        self._unvisited = self._unvisited or deque(self._statuses)
        while self._unvisited and time.monotonic() < deadline:
            status = self._statuses.get(name := self._unvisited.popleft())
            if status and status.latest and (tracker := self._idle_tracker(name)):
                try:
                    planned = self._planned(status, status.latest, tracker, now)
                except Exception:  # one stream must not stop the worker
                    logs.exception("a plan could not be followed", stream=name)
                    planned = None
                if planned != status.planned:
                    self._statuses[name] = replace(status, planned=planned)

    def _planned(self, status: Status, latest: Update, tracker: TrackerCore, now: float) -> Planned | None:
        if (settings := tracker.settings).service_time is None:
            return None
        last_time = _last_time(status, latest)
        # What waits in Kafka may yet break the silence.
        silence = max(status.cadence.age(now) - status.evidence.unread_seconds, 0.0)
        if last_time + silence < latest.time + _FRESH_SECONDS:
            return None
        if (servers := tracker.servers_at(last_time + silence)) is None:
            return None
        before, rose_after = status.planned, 0.0
        if before and before.received == status.received:
            rose_after = silence if servers > before.by_plan else before.rose_after
        kept = max(_KEPT_SECONDS + float(settings.startup_time), status.cadence.silent_after())
        is_needless = silence - rose_after > kept and self._is_alive(status.stream, now)
        advised = settings.min_servers if is_needless else servers
        return Planned(advised, servers, status.received, last_time, rose_after)


def _last_time(status: Status, latest: Update) -> float:
    """That of the last event, unless its stamp is wild: no gap since the update is taken for a silence."""
    cadence = status.cadence
    stamp = -math.inf if cadence.last_time is None else cadence.last_time / NANOSECONDS
    unabsorbed = status.received - latest.events - sum(status.rejected.values())
    furthest = latest.time + max(unabsorbed, 1) * cadence.silent_after()
    return min(max(stamp, latest.time), furthest)
