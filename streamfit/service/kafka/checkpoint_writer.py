"""Writing a checkpoint, in transactions small enough to commit at the rate that the broker allows."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from functools import partial

from streamfit.service.kafka.partition_streams import Changes
from streamfit.service.kafka.state import PartitionState, Record, size_of
from streamfit.service.kafka.state_log import StateLog
from streamfit.service.kafka.update_records import ModelWriter
from streamfit.service.state.changes import is_segment

# Transactions start at the first size, which a quota of 3 kB/s lets through, and may grow to the second.
_FIRST_BYTES, _MOST_BYTES = 128 << 10, 64 << 20
# They are sized to take about this long: far below the minute after which the broker aborts one.
_TRANSACTION_SECONDS = 4.0


class CheckpointWriter:
    def __init__(self, state_log: StateLog, stored: PartitionState, models: ModelWriter) -> None:
        self._state_log, self._stored, self._models = state_log, stored, models
        self._size = _FIRST_BYTES

    async def write(self, changes: Changes, offset: int) -> AsyncIterator[list[str]]:
        """Yields each transaction's streams once it is committed. Only the last moves the position."""
        stored = self._stored
        models = await asyncio.to_thread(self._model_records, changes)
        # Deletions go last: were the position to stay behind them, the streams would come back.
        waiting = deque(sorted(changes.snapshots.items(), key=lambda item: item[1] is None))
        while True:
            state, updates, streams, starts, size = list[Record](), list[Record](), [], {}, 0
            while waiting and (size < self._size or waiting[0][1] is None):
                stream, change = waiting.popleft()
                if change and not is_segment(change):
                    starts[stream] = len(state)
                records = stored.stream_records(offset, stream, change)
                state += records
                updates += models[stream]
                size += size_of(records) + size_of(models[stream])
                streams.append(stream)
            if not waiting:
                state += stored.unread_records(offset, changes.unrestored)
            position = stored.offset if waiting and stored.offset is not None else offset
            began = time.monotonic()
            state.append(stored.position_record(position))
            offsets = await self._state_log.commit(
                state, partial(self._models.send, records=updates), position
            )
            stored.note_delivery({stream: offsets[index] for stream, index in starts.items()}, offsets[-1])
            if (seconds := time.monotonic() - began) > _TRANSACTION_SECONDS:
                self._size = max(int(min(size, self._size) * _TRANSACTION_SECONDS / seconds), 1)
            elif size >= self._size and 2 * seconds < _TRANSACTION_SECONDS:
                self._size = min(2 * self._size, _MOST_BYTES)
            yield streams
            if not waiting:
                return

    def _model_records(self, changes: Changes) -> dict[str, list[Record]]:
        # A name's tombstone comes last here, so it must not undo the update of a stream that took the name.
        taken = {update.stream for updates in changes.updates.values() for update in updates}
        gone = {stream: [name] for stream, name in changes.gone.items() if name not in taken}
        return {
            stream: self._models.records(changes.updates.get(stream, []), gone.get(stream, []))
            for stream in changes.snapshots
        }
