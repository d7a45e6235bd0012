"""The queue between the sockets and the worker thread, which does all parsing, tracking and compiling."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from streamfit.formats.wire.foreign import JsonFields
from streamfit.service import logs
from streamfit.service.ingest.dispatcher import Dispatcher, Read, Signal, Source
from streamfit.service.settings import Settings
from streamfit.service.state.durability import Durability
from streamfit.service.streams.cadence import MIN_SILENCE_SECONDS
from streamfit.service.streams.profiles import Profiles
from streamfit.service.streams.publisher import Publisher
from streamfit.service.streams.table import Streams
from streamfit.service.streams.warmup import warm_up
from streamfit.tracking.update import Update

T = TypeVar("T")

# What a queued read costs beside its bytes, so that tiny reads cannot outgrow the limit.
_READ_OVERHEAD = 128
# Idle streams are looked for four times in each idle_timeout, and at least this often.
_MAX_EXPIRY_CHECK_SECONDS = 10.0
# Streams that have paused are looked for this often: several times before any can be called silent.
_PAUSE_CHECK_SECONDS = MIN_SILENCE_SECONDS / 10


@dataclass
class _Round:
    """The reads that the worker will process together, and who is waiting on them."""

    reads: list[Read] = field(default_factory=list)
    # Queued bytes, by transport, so that a fast TCP sender does not cause UDP drops.
    sizes: Counter[str] = field(default_factory=Counter)
    when_taken: list[Callable[[], None]] = field(default_factory=list)
    when_done: list[Callable[[], None]] = field(default_factory=list)


class Engine:
    """Whatever is read while the worker is busy becomes its next round, so batches grow with the load.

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
        fields = JsonFields(settings.time_field, settings.stream_field) if settings.time_field else None
        self._dispatcher = Dispatcher(streams, settings.unit, settings.max_line_bytes, fields)
        self._worker = ThreadPoolExecutor(1, "streamfit-worker")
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
        return self._next.sizes[source.transport] >= self._capacity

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
        """Call back once the worker has taken what is queued now."""
        self._next.when_taken.append(callback)

    def when_tracked(self, callback: Callable[[], None], streams: Iterable[str] | None = None) -> None:
        """Call back once these streams, or all, have tracked what is queued now.

        `streams` is read on the worker, after what is queued has been parsed, so it may be a source's own set.
        """
        self._next.when_done.append(callback)
        self._wake.set()

    async def run_on_worker(self, job: Callable[..., T], *arguments: object) -> T:
        """Run a job between rounds: the only safe place to touch a tracker."""
        self._jobs_given_at.append(given_at := time.monotonic())
        try:
            return await asyncio.get_running_loop().run_in_executor(self._worker, job, *arguments)
        finally:
            self._jobs_given_at.remove(given_at)

    async def change_streams(self, job: Callable[..., list[Update] | None], *arguments: object) -> None:
        """Run a job on the worker, then publish its updates and removals, even if the caller is cancelled."""
        loop = asyncio.get_running_loop()

        def run() -> None:
            made = [*(job(*arguments) or ()), *self.streams.limit_held(self._reorder_bytes)]
            updates = [update for update in made if update.stream in self.streams]
            loop.call_soon_threadsafe(self._publish, updates, self._removed.copy())
            self._removed.clear()

        await self.run_on_worker(run)

    async def delete_stream(self, name: str) -> bool:
        """Forget a stream and what is stored of it. Returns whether there was one."""
        existed = False

        def delete() -> None:
            nonlocal existed
            existed = name in self.streams
            self.streams.remove(name)

        await self.change_streams(delete)
        return existed

    async def apply_settings(self, settings: Settings, profiles: Profiles) -> None:
        """Take on new limits, and restore each stream under its new model settings if they differ."""
        self._set_limits(settings)
        await self.change_streams(self.streams.reconfigure, profiles, settings.max_streams)

    def _set_limits(self, settings: Settings) -> None:
        self._idle_timeout = settings.idle_timeout
        self._expiry_check_seconds = min((settings.idle_timeout or math.inf) / 4, _MAX_EXPIRY_CHECK_SECONDS)
        self._reorder_bytes, self._capacity = settings.reorder_bytes, settings.queue_bytes

    def _publish(self, updates: list[Update], removed: set[str]) -> None:
        self._publisher.forget(removed)
        self._publisher.submit(updates)

    def shut_down(self) -> None:
        self._worker.shutdown(wait=False)

    async def run(self) -> None:
        """Work until closed and drained."""
        await self.run_on_worker(self._compile)
        self.compiled.set()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(self._expiry_check_seconds, _PAUSE_CHECK_SECONDS)):
                    await self._wake.wait()
            self._wake.clear()
            last = self._closing
            await self._run_round()
            if last:
                return

    def close(self) -> None:
        self._closing = True
        self._wake.set()

    async def _run_round(self) -> None:
        taken, self._next = self._next, _Round()
        for callback in taken.when_taken:
            callback()
        began = time.monotonic()
        # Measured from the round's start, so that a long round does not make waiting streams look idle.
        if self._idle_timeout and began - self._expiry_checked >= self._expiry_check_seconds:
            self._expiry_checked, idle_since = began, began - self._idle_timeout
        else:
            idle_since = None
        await self.change_streams(self._process, taken.reads, idle_since)
        for callback in taken.when_done:
            callback()

    def _process(self, reads: list[Read], idle_since: float | None) -> list[Update]:
        updates = self._dispatcher.process(reads)
        if idle_since is not None:
            self.streams.expire(idle_since)
        if (now := time.monotonic()) - self._pauses_checked >= _PAUSE_CHECK_SECONDS:
            self._pauses_checked = now
            self.streams.measure_gaps(now)
        return updates

    def _compile(self) -> None:
        began = time.monotonic()
        warm_up(self.streams.profiles.all())
        logs.info("kernels ready", seconds=round(time.monotonic() - began, 1))
