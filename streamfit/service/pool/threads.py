"""Which thread runs each stream's task.

No slow step can be foreseen, and a thread for every task would cost light streams too much. So one thread
takes the tasks in order while the worker watches. A task that proves slow keeps that thread, and another
goes on with the rest. Kernels release the GIL, so slow tasks use all cores.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from streamfit.service.pool.backlog import SLOW_SECONDS, Backlog
from streamfit.service.pool.task import Task

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Streams known to be slow share this many threads: more than the cores, so that one long task blocks none.
_SLOW_THREADS = 3 * _CORES
# Tasks that prove slow may take up to this many in all, which bounds their working memory.
_MAX_THREADS = _SLOW_THREADS + 32
# After a task of more CPU seconds than this, a stream waits for one of the slow threads.
_HEAVY_SECONDS = 0.5
# After this many slow tasks, the worker publishes and reads again before it tries the remaining streams.
_SLOW_TASKS_A_ROUND = 2
# It does so after this long too. Streams with fewer events than this go first, so they wait no longer.
_ROUND_SECONDS, _LIGHT_EVENTS = 0.5, 1000


class _Series:
    """Tasks that one thread takes in order, until it is told to stop after the present one."""

    def __init__(self, waiting: deque[Backlog], deadline: float = 0.0) -> None:
        self.waiting, self.deadline = waiting, deadline
        self.lock, self.ended = threading.Lock(), threading.Event()
        self.task_began: float | None = None
        self.is_left = False


class Pool:
    """Call it on the worker. Any thread may call `wake`, to ask for another `run`."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._threads = ThreadPoolExecutor(_MAX_THREADS, "streamfit-pool")
        self._finished: deque[Task] = deque()
        self._slow: set[_Series] = set()
        # The sorts of stream whose documents have been built once, so that their kernels are loaded.
        self._described: set[object] = set()

    def run(self, ready: Iterable[Backlog]) -> None:
        """Give each a task if there is a thread for it, and wait for the quick ones."""
        self._slow = {series for series in self._slow if series.task_began}
        quick = []
        for backlog in ready:
            if backlog.cpu_seconds > SLOW_SECONDS and len(self._slow) < _SLOW_THREADS:
                self._start_slow(backlog)
            elif backlog.cpu_seconds <= _HEAVY_SECONDS:
                quick.append(backlog)
        quick.sort(key=lambda backlog: (backlog.events >= _LIGHT_EVENTS, backlog.cpu_seconds >= SLOW_SECONDS))
        waiting, deadline = deque(quick), time.monotonic() + _ROUND_SECONDS
        for _ in range(_SLOW_TASKS_A_ROUND):
            if not waiting or len(self._slow) >= _MAX_THREADS:
                return
            self._watch(_Series(waiting, deadline))
        if waiting:
            self._wake()

    def take_finished(self) -> list[Task]:
        return [self._finished.popleft() for _ in range(len(self._finished))]

    def shut_down(self) -> None:
        self._threads.shutdown(wait=False)

    def _start_slow(self, backlog: Backlog) -> None:
        series = _Series(deque())
        series.is_left, series.task_began = True, time.monotonic()
        self._slow.add(series)
        self._threads.submit(self._work, series, Task(backlog, self._described))

    def _watch(self, series: _Series) -> None:
        self._threads.submit(self._work, series, None)
        while not series.ended.wait(SLOW_SECONDS / 2):
            with series.lock:
                if series.task_began and time.monotonic() - series.task_began > SLOW_SECONDS:
                    series.is_left = True
                    self._slow.add(series)
                    return

    def _work(self, series: _Series, task: Task | None) -> None:
        while True:
            if task:
                task.run()
                self._finished.append(task)
            with series.lock:
                if series.is_left or not series.waiting or time.monotonic() > series.deadline:
                    series.task_began = None
                    break
                task, series.task_began = Task(series.waiting.popleft(), self._described), time.monotonic()
        series.ended.set()
        if series.is_left:
            self._wake()
