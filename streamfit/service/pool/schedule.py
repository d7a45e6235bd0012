"""The streams that are busy: whose task is due, who waits for them, and whose senders must slow down."""

from collections.abc import Callable, Collection, Iterable

from streamfit.events.stamps import Stamps
from streamfit.service.pool.backlog import Backlog, Item
from streamfit.service.pool.task import Task
from streamfit.service.pool.threads import Pool

# One round can overfill a backlog. If all together hold this many times their limit, every sender waits.
_OVERFILL = 8


class StreamsBusy(Exception):
    """Raised by a job, before it changes anything, to be run again once `busy` have caught up."""

    def __init__(self, busy: Collection[str], delayed: Collection[str] = ()) -> None:
        self.busy = busy
        self.delayed = delayed  # the streams whose events are not read meanwhile


class Schedule:
    """Only the worker changes it. Other threads may read `size`, `full` and `is_overfull`."""

    def __init__(self) -> None:
        self.limit = 1 << 62  # bytes, shared equally by the busy streams
        self.busy: dict[str, Backlog] = {}  # longest without a task first
        self.size = 0
        self.full: frozenset[str] = frozenset()
        self._receiving: dict[str, Backlog] = {}  # those with events that are not yet queued
        self._waiters: list[tuple[list[tuple[Backlog, int]], Callable[[], None]]] = []

    def __contains__(self, stream: str) -> bool:
        """Whether it has anything to track, queued or not."""
        return stream in self.busy or stream in self._receiving

    @property
    def is_overfull(self) -> bool:
        return self.size > _OVERFILL * self.limit and len(self.full) > _OVERFILL

    def receive(self, backlog: Backlog, stamps: Stamps, now: float) -> None:
        backlog.receive(stamps, now)
        self._receiving[backlog.name] = backlog

    def queue_received(self, now: float, is_behind: bool) -> None:
        """While the daemon `is_behind` its senders, streams may save their events up for fewer calls."""
        for backlog in list(self._receiving.values()):
            if not (is_behind and backlog.should_save_up(now)):
                self.queue(backlog)

    def queue(self, backlog: Backlog, item: Item | None = None) -> None:
        """Queue the events that the stream has received, and then the item."""
        backlog.queue(item)
        self._receiving.pop(backlog.name, None)
        if backlog.is_busy:
            self.busy[backlog.name] = backlog

    def cancel(self, stream: str) -> None:
        """It is gone. A task that is under way ends unnoticed."""
        self.busy.pop(stream, None)
        self._receiving.pop(stream, None)

    def run(self, pool: Pool, take: Callable[[Task], None]) -> None:
        """Run the tasks that are due, and pass on each that has finished."""
        self._end(pool.take_finished(), take)
        pool.run([backlog for backlog in self.busy.values() if not backlog.has_task])
        self._end(pool.take_finished(), take)
        sizes = {name: backlog.size for name, backlog in self.busy.items()}
        self.size = sum(sizes.values())
        self.full = frozenset(name for name, size in sizes.items() if size * len(sizes) >= self.limit)

    def when_tracked(self, callback: Callable[[], None], streams: Iterable[str] | None) -> None:
        names = self.busy.keys() if streams is None else self.busy.keys() & streams
        self._waiters.append(([(self.busy[name], self.busy[name].queued) for name in names], callback))

    def take_callbacks(self) -> list[Callable[[], None]]:
        """Of those who need wait no longer."""
        due, waiters, self._waiters = [], self._waiters, []
        for awaited, callback in waiters:
            if any(self.busy.get(each.name) is each and each.tracked < count for each, count in awaited):
                self._waiters.append((awaited, callback))
            else:
                due.append(callback)
        return due

    def _end(self, tasks: list[Task], take: Callable[[Task], None]) -> None:
        for task in tasks:
            if self.busy.get((backlog := task.backlog).name) is backlog:
                task.end()
                del self.busy[backlog.name]
                if backlog.is_busy:
                    self.busy[backlog.name] = backlog
                take(task)
