"""Having the pool track what the streams have queued, and passing on what comes of it."""

import time
from collections.abc import Callable
from operator import attrgetter

from streamfit.service import logs
from streamfit.service.pool.backlog import ReleaseHeld
from streamfit.service.pool.task import Task
from streamfit.service.pool.threads import Pool
from streamfit.service.streams.table import Streams, last_of_each_reason
from streamfit.tracking.update import Update

# Beside those that are published, a round adds this many updates to the histories of a backlog. Each takes
# the worker up to a fifth of a millisecond.
_UPDATES_A_ROUND = 200
# A stream with more still to track gets only this many, since the rest would soon be thinned out or dropped.
_UPDATES_WHILE_BUSY = 12
# Once over reorder_bytes, events are released down to this share of it, so that not every round has to.
_SHARE_AFTER_RELEASE = 0.9


class Scheduler:
    """Only the worker calls it. Any thread may call `wake`, to ask for another `track`."""

    def __init__(self, streams: Streams, wake: Callable[[], None]) -> None:
        self.pool = Pool(wake)
        self._streams = streams
        self._updates: list[Update] = []
        self._room = _UPDATES_A_ROUND

    def track(self) -> list[Update]:
        """Track what is queued, leaving slow streams to the pool. Returns the updates that are ready."""
        streams = self._streams
        streams.schedule.run(self.pool, self._take)
        streams.admission.end_round()
        for name in streams.schedule.busy:
            streams.monitor.note_slow(name, streams[name].settings)
        streams.plans.follow(time.monotonic())
        updates, self._updates, self._room = self._updates, [], _UPDATES_A_ROUND
        return updates

    def limit_held(self, limit: int) -> list[Update]:
        """If over `limit` bytes are held for ordering, have the largest holders learn theirs now."""
        streams = self._streams
        if (held := streams.held_bytes) <= limit:
            return []
        for status in sorted(streams.statuses.values(), key=attrgetter("held_bytes"), reverse=True):
            if held <= _SHARE_AFTER_RELEASE * limit:
                break
            held -= status.held_bytes
            if not (backlog := streams[status.stream].backlog).is_releasing:
                message = "reorder_bytes is passed; held events are learned early"
                logs.warning(message, stream=status.stream, events=status.held_events)
                streams.early_releases += 1
                backlog.is_releasing = True
                streams.schedule.queue(backlog, ReleaseHeld())
        return self.track()

    def _take(self, task: Task) -> None:
        """If its tracker failed, that stream alone starts anew."""
        try:
            if task.error:
                raise task.error
            self._note(task)
        except Exception:
            logs.exception("a tracker failed; its stream starts anew", stream=task.backlog.name)
            self._streams.failures += 1
            self._streams.rejected["internal_error"] += task.backlog.events + task.backlog.arrived_events
            self._streams.remove(task.backlog.name)

    def _note(self, task: Task) -> None:
        streams, backlog, name, now = self._streams, task.backlog, task.backlog.name, time.monotonic()
        before, updated_at = streams.statuses.get(name), time.time() if task.updates else None
        status = streams.monitor.note_tracked(backlog.tracker, now, updated_at, backlog.is_busy)
        if task.lost_share is not None:
            streams.monitor.note_drop(backlog.tracker, task.lost_share, now)
        for reason, count in status.rejected.items():
            streams.rejected[reason] += count - (before.rejected.get(reason, 0) if before else 0)
        streams.log_notices(name)
        for update in task.updates:
            if update.reason != "step":
                logs.info(f"model {update.reason}", stream=name, events=update.events)
        if status.latest is not None:
            streams.admission.discard(name)
        updates = last_of_each_reason(task.updates)
        room = min(self._room, _UPDATES_WHILE_BUSY) if backlog.is_busy else self._room
        sample = task.updates[:: len(task.updates) // room + 1] if room > 0 else []
        streams.remember(sorted({*sample, *updates}, key=attrgetter("events")))
        streams.storage.note_tracked(name)
        self._room -= len(sample)
        self._updates += updates
        if owner := streams.owners.get(name):
            owner.note_updates(streams[name].sent_name, updates)
