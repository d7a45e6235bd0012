"""The queue between the sockets and the worker thread, which parses, and has the pool track."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from streamfit.formats.wire.foreign import JsonFields
from streamfit.service import logs
from streamfit.service.ingest.dispatcher import Dispatcher, Read, Signal, Source
from streamfit.service.pool.compiler import Compiler, compiling_ahead
from streamfit.service.pool.schedule import StreamsBusy
from streamfit.service.pool.warmup import warm_up
from streamfit.service.settings import Settings
from streamfit.service.state.durability import Durability
from streamfit.service.streams.cadence import MIN_SILENCE_SECONDS
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.scheduler import Scheduler
from streamfit.service.streams.table import Streams
from streamfit.support.compiling import compilers
from streamfit.tracking.update import Update

T = TypeVar("T")

# What a queued read costs beside its bytes, so that tiny reads cannot outgrow the limit.
_READ_OVERHEAD = 128
# Idle streams are looked for four times in each idle_timeout, and at least this often.
_MAX_EXPIRY_CHECK_SECONDS = 10.0
# Streams that have paused are looked for this often: several times before any can be called silent.
_PAUSE_CHECK_SECONDS = MIN_SILENCE_SECONDS / 10
# A deletion waits this long to be saved: less than the live page waits for an answer.
_DELETION_SECONDS = 8.0


@dataclass
class _Round:
    """The reads that the worker will process together, and who is waiting on them."""

    reads: list[Read] = field(default_factory=list)
    # Queued bytes, by transport, so that a fast TCP sender does not cause UDP drops.
    sizes: Counter[str] = field(default_factory=Counter)
    when_taken: list[tuple[Source | None, Callable[[], None]]] = field(default_factory=list)
    when_done: list[tuple[Callable[[], None], Iterable[str] | None]] = field(default_factory=list)


class Engine:
    """Whatever is read while the worker is busy becomes its next round.

    Every method is called on the event loop.
    """

    def __init__(self, settings: Settings, streams: Streams, publisher: Publisher) -> None:
        self.streams = streams
        self.compiled = asyncio.Event()
        self.received_bytes: Counter[str] = Counter()
        self.dropped_datagrams: Counter[str] = Counter()
        self.connections = 0
        self.durability = Durability()
        self.refused: Counter[str] = Counter()
        self._set_limits(settings)
        self._expiry_checked = self._pauses_checked = time.monotonic()
        # When each job that the worker has yet to finish was given to it.
        self._jobs_given_at: list[float] = []
        # Removed streams that the publisher has yet to forget. Only the worker thread uses it.
        self._removed: set[str] = set()
        streams.on_remove.append(self._removed.add)
        self._publisher = publisher
        others = settings.stream_field, settings.work_field, settings.work_unit
        fields = JsonFields(settings.time_field, *others) if settings.time_field else None
        self._dispatcher = Dispatcher(streams, settings.unit, settings.max_line_bytes, fields)
        self._worker = ThreadPoolExecutor(1, "streamfit-worker")
        self._scheduler = Scheduler(streams, self._track_soon)
        self._compiler = Compiler()
        self._loop: asyncio.AbstractEventLoop | None = None
        # The source that was last found full, and the senders and jobs that wait for slow streams.
        self._full_source: Source | None = None
        self._slowed: list[tuple[Source, Callable[[], None]]] = []
        self._waiting_jobs: list[StreamsBusy] = []
        self._next = _Round()
        self._wake = asyncio.Event()
        self._closing = False

    @property
    def queued_bytes(self) -> int:
        return sum(self._next.sizes.copy().values())

    @property
    def caught_up_at(self) -> float:
        """The monotonic time at which to judge silence: events that wait for a busy worker have arrived."""
        # A copy, since scrapes ask from a rendering thread.
        return min(self._jobs_given_at.copy(), default=time.monotonic())

    def is_full(self, source: Source) -> bool:
        """Whether to stop reading it: the queue is full, or the backlog of a stream that it feeds."""
        is_full = self._next.sizes[source.transport] >= self._capacity or self._must_slow(source)
        self._full_source = source if is_full else None
        return is_full

    def put(self, source: Source, content: bytes | Signal) -> None:
        read, reads = Read(source, content), self._next.reads
        if isinstance(content, bytes):
            self.received_bytes[source.transport] += len(content)
            self._next.sizes[source.transport] += len(content) + _READ_OVERHEAD
        elif reads and reads[-1] == read:
            return
        reads.append(read)
        self._wake.set()

    def refuse(self, reason: str, **context: object) -> None:
        self.refused[reason] += 1
        logs.warning("client refused", reason=reason, **context)

    def when_queue_has_room(self, callback: Callable[[], None]) -> None:
        """Call back once the source that `is_full` has just found full may be read again."""
        self._next.when_taken.append((self._full_source, callback))
        self._wake.set()

    def when_tracked(self, callback: Callable[[], None], streams: Iterable[str] | None = None) -> None:
        """Call back once these streams, or all if there are none, have tracked what is queued now.

        `streams` is read on the worker, after what is queued has been parsed, so it may be a live set.
        """
        self._next.when_done.append((callback, streams))
        self._wake.set()

    async def run_on_worker(self, job: Callable[..., T], *arguments: object) -> T:
        """Run a job between rounds: the only safe place to touch the table, or a tracker that is not busy.

        A job that raises `StreamsBusy` is run again when those streams have caught up.
        """
        loop = self._loop = asyncio.get_running_loop()
        while True:
            self._jobs_given_at.append(given_at := time.monotonic())
            try:
                return await loop.run_in_executor(self._worker, job, *arguments)
            except StreamsBusy as error:
                wait = error
            finally:
                self._jobs_given_at.remove(given_at)
            self._waiting_jobs.append(wait)
            try:
                await self._until_tracked(wait.busy)
            finally:
                self._waiting_jobs.remove(wait)

    async def change_streams(self, job: Callable[..., list[Update] | None], *arguments: object) -> None:
        """Run a job on the worker, then publish its updates and removals, even if the caller is cancelled."""
        await self.run_on_worker(lambda: self._track(job(*arguments) or ()))

    async def delete_stream(self, name: str) -> bool:
        """Forget a stream and what is stored of it. Returns whether there was one, once that is saved.

        Raises `TimeoutError` if it cannot be saved soon.
        """
        found: list[Future[bool] | None] = []

        def delete() -> None:
            if name in self.streams:
                found.append(self.streams.delete(name))

        await self.change_streams(delete)
        for saved in filter(None, found):
            self.durability.is_awaited.set()
            if not await asyncio.wait_for(asyncio.wrap_future(saved), _DELETION_SECONDS):
                raise TimeoutError
        return bool(found)

    async def apply_settings(self, settings: Settings, profiles: Profiles) -> None:
        """Take on new limits, and restore each stream under its new model settings if they differ."""
        self._set_limits(settings)
        changed = await self.run_on_worker(self.streams.reconfigure, profiles, settings.max_streams)
        await self._until_tracked(changed)

    def _set_limits(self, settings: Settings) -> None:
        self._idle_timeout = settings.idle_timeout
        self.streams.longer_idle = max(
            (settings.long_idle_timeout or math.inf) - (settings.idle_timeout or 0), 0
        )
        self._expiry_check_seconds = min((settings.idle_timeout or math.inf) / 4, _MAX_EXPIRY_CHECK_SECONDS)
        self._reorder_bytes, self._capacity = settings.reorder_bytes, settings.queue_bytes
        self.streams.schedule.limit = settings.queue_bytes

    def _must_slow(self, source: Source) -> bool:
        schedule = self.streams.schedule
        # All UDP senders are one source, so their events are dropped stream by stream instead.
        feeds_full = source.transport != "udp" and not schedule.full.isdisjoint(source.streams)
        return feeds_full or schedule.is_overfull

    async def _until_tracked(self, streams: Collection[str] | None) -> None:
        tracked = asyncio.Event()
        await self.change_streams(self.streams.schedule.when_tracked, tracked.set, streams)
        await tracked.wait()

    def _track_soon(self) -> None:
        """Called on any thread when the pool has something for the worker."""
        with suppress(RuntimeError):  # the engine has shut down
            self._worker.submit(self._track)

    def _track(self, made: Iterable[Update] = ()) -> None:
        """On the worker: track what is queued, and pass the outcome to the event loop."""
        streams = self.streams
        made = [*made, *self._scheduler.track(), *self._scheduler.limit_held(self._reorder_bytes)]
        updates = [update for update in made if update.stream in streams]
        if self._loop is not None:
            callbacks = streams.schedule.take_callbacks()
            self._loop.call_soon_threadsafe(self._publish, updates, self._removed.copy(), callbacks)
        self._removed.clear()

    def _publish(self, updates: list[Update], removed: set[str], callbacks: list[Callable[[], None]]) -> None:
        self._publisher.forget(removed)
        self._publisher.submit(updates)
        self._resume_senders()
        for callback in callbacks:
            asyncio.get_running_loop().call_soon(callback)

    def _resume_senders(self) -> None:
        slowed, self._slowed = self._slowed, []
        for source, resume in slowed:
            if self._must_slow(source):
                self._slowed.append((source, resume))
            else:
                resume()

    def shut_down(self) -> None:
        self._worker.shutdown(wait=False)
        self._scheduler.pool.shut_down()
        if self._compiler.compile in compilers:
            compilers.remove(self._compiler.compile)
        self._compiler.close()

    async def run(self) -> None:
        """Work until closed and drained."""
        await self.run_on_worker(self._compile)
        compilers.append(self._compiler.compile)
        self.compiled.set()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(self._expiry_check_seconds, _PAUSE_CHECK_SECONDS)):
                    await self._wake.wait()
            self._wake.clear()
            last = self._closing
            await self._run_round()
            if last:
                await self._until_tracked(None)
                return

    def close(self) -> None:
        self._closing = True
        self._wake.set()

    async def _run_round(self) -> None:
        taken, self._next = self._next, _Round()
        for source, resume in taken.when_taken:
            if source and self._must_slow(source):
                self._slowed.append((source, resume))
            else:
                resume()
        began = time.monotonic()
        # Measured from the round's start, so that a long round does not make waiting streams look idle.
        if self._idle_timeout and began - self._expiry_checked >= self._expiry_check_seconds:
            self._expiry_checked, idle_since = began, began - self._idle_timeout
        else:
            idle_since = None
        delayed = [
            *(source.streams for source, _ in self._slowed),
            *(job.delayed for job in self._waiting_jobs),
        ]
        await self.change_streams(self._process, taken, idle_since, delayed)

    def _process(self, taken: _Round, idle_since: float | None, delayed: list[Collection[str]]) -> None:
        streams = self.streams
        self._dispatcher.process(taken.reads)
        now, is_awaited = time.monotonic(), taken.when_done or idle_since is not None or self._closing
        streams.schedule.queue_received(now, taken.sizes["tcp"] >= self._capacity and not is_awaited)
        for callback, names in taken.when_done:
            streams.schedule.when_tracked(callback, names or None)
        if (waited := now - self._pauses_checked) >= _PAUSE_CHECK_SECONDS:
            self._pauses_checked = now
            streams.monitor.discount_wait(set[str]().union(*delayed), waited, now)
            streams.monitor.measure_gaps(now)
            streams.monitor.log_health(now)
        if idle_since is not None:
            streams.expire(idle_since)

    def _compile(self) -> None:
        began = time.monotonic()
        profiles = self.streams.profiles.all()
        with compiling_ahead(profiles[0].phases, is_live=True):
            warm_up(profiles)
        logs.info("kernels ready", seconds=round(time.monotonic() - began, 1))
