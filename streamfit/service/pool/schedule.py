"""The streams that are busy: whose turn is due, who waits for them, and whose senders must slow down."""

from collections.abc import Callable, Collection, Iterable

from streamfit.service.pool.backlog import Backlog, Step, Turn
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
        self.pool: Pool | None = None  # without one, turns run on the caller's thread
        self.limit = 1 << 62  # bytes, shared equally by the busy streams
        self.busy: dict[str, Backlog] = {}  # longest without a turn first
        self.size = 0
        self.full: frozenset[str] = frozenset()
        self._waiters: list[tuple[list[tuple[Backlog, int]], Callable[[], None]]] = []

    @property
    def is_overfull(self) -> bool:
        return self.size > _OVERFILL * self.limit and len(self.full) > _OVERFILL

    def queue(self, backlog: Backlog, step: Step) -> None:
        backlog.append(step)
        self.busy[backlog.name] = backlog

    def cancel(self, backlog: Backlog) -> None:
        """Its stream is gone. A turn that is under way ends unnoticed."""
        self.busy.pop(backlog.name, None)

    def run(self, take: Callable[[Turn], None]) -> None:
        """Run the turns that are due, and pass on each that has finished."""
        if self.pool is None:
            while self.busy:
                (turn := Turn(next(iter(self.busy.values())), set())).run()
                self._end([turn], take)
            return
        self._end(self.pool.take_finished(), take)
        self.pool.run([backlog for backlog in self.busy.values() if not backlog.has_turn])
        self._end(self.pool.take_finished(), take)
        sizes = {name: backlog.size for name, backlog in self.busy.items()}
        self.size = sum(sizes.values())
        self.full = frozenset(name for name, size in sizes.items() if size * len(sizes) >= self.limit)

    def when_tracked(self, callback: Callable[[], None], streams: Iterable[str] | None) -> None:
        names = self.busy.keys() if streams is None else self.busy.keys() & streams
        self._waiters.append(([(self.busy[name], self.busy[name].queued) for name in names], callback))

    def take_callbacks(self) -> list[Callable[[], None]]:
        """Of those who need wait no longer."""
        due, waiters, self._waiters = [], self._waiters, []
        for steps, callback in waiters:
            if any(self.busy.get(each.name) is each and each.tracked < step for each, step in steps):
                self._waiters.append((steps, callback))
            else:
                due.append(callback)
        return due

    def _end(self, turns: list[Turn], take: Callable[[Turn], None]) -> None:
        for turn in turns:
            if self.busy.get((backlog := turn.backlog).name) is backlog:
                turn.end()
                del self.busy[backlog.name]
                if backlog.is_busy:
                    self.busy[backlog.name] = backlog
                take(turn)
