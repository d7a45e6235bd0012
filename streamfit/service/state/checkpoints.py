"""Keeping socket streams in the state folder: restoring them, and saving those that have changed."""

import asyncio
import sqlite3
import time
from contextlib import suppress

from streamfit.service import logs
from streamfit.service.ingest.engine import Engine
from streamfit.service.state.changes import is_segment, with_segments
from streamfit.service.state.store import Store
from streamfit.support.errors import InputError
from streamfit.tracking.update import Update


class Checkpoints:
    def __init__(self, store: Store, engine: Engine, interval: float) -> None:
        self._store, self._engine, self._interval = store, engine, interval
        self._unwritten: dict[str, bytes | None] = {}
        self._wake, self._is_closing = engine.durability.is_awaited, False

    async def start(self) -> None:
        self._engine.streams.storage.unsaved = set()
        await self._engine.change_streams(self._restore)
        # From here until a clean stop, the store says that events may have been lost.
        await self._save(clean=False)
        self._saving = asyncio.create_task(self._keep_saving())

    async def close(self) -> None:
        """Save for the last time, and mark a clean stop. Call it once everything read has been tracked."""
        self._is_closing = True
        self._wake.set()
        await self._saving
        if error := await self._save(clean=True):
            raise OSError(f"cannot save {self._store.path} ({error}); all since its last checkpoint is lost")
        # All is safe now. Snapshots spare the next start, perhaps of another version, from replaying.
        if self._store.journaled:
            await self._engine.run_on_worker(self._end_journals)
            await self._save(clean=True)

    def _end_journals(self) -> None:
        streams = self._engine.streams
        for name in self._store.journaled:
            if name in streams:
                streams.tracker(name).journal = None
                streams.storage.mark_unsaved(name)

    def _restore(self) -> list[Update]:
        streams, updates = self._engine.streams, []
        for name, data in self._store.snapshots():
            try:
                tracker, past = streams.restore(data, name)
            except InputError as error:
                raise InputError(f"cannot restore {name!r} from {self._store.path}: {error}") from None
            if not self._store.stopped_cleanly:
                tracker.interrupt()
                streams.storage.mark_unsaved(name)
            streams.add(tracker, past=past)
            updates += [tracker.latest] if tracker.latest else []
        logs.info(
            "streams restored", streams=len(streams.statuses), stopped_cleanly=self._store.stopped_cleanly
        )
        return updates

    async def _keep_saving(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), self._interval)
            self._wake.clear()
            if self._is_closing:
                return
            if self._engine.streams.storage.unsaved or self._unwritten:
                await self._save(clean=False)
            else:
                self._engine.durability.checkpointed["store"] = time.monotonic()

    async def _save(self, clean: bool) -> sqlite3.Error | None:
        changes = await self._engine.run_on_worker(self._engine.streams.storage.take_unsaved)
        for name, change in changes.items():
            # What a failed write left goes first, or the journal would have a hole.
            if change and is_segment(change) and (earlier := self._unwritten.get(name)):
                self._unwritten[name] = with_segments(earlier, change)
            else:
                self._unwritten[name] = change
        try:
            await asyncio.to_thread(self._store.write, self._unwritten, clean)
        except sqlite3.Error as error:
            self._engine.durability.failures["store"] += 1
            self._engine.durability.checkpointed.setdefault("store", time.monotonic())
            if not clean:
                path = str(self._store.path)
                logs.warning("the state cannot be saved; estimating goes on", path=path, cause=error)
            return error
        finally:
            # Also after a failure, since counters that stood still would show busy streams as idle.
            await self._engine.run_on_worker(self._engine.streams.storage.note_saved, changes)
        written, self._unwritten = self._unwritten, {}
        await self._engine.run_on_worker(self._engine.streams.storage.deletions.note_saved, written)
        self._engine.durability.checkpointed["store"] = time.monotonic()
        return None
