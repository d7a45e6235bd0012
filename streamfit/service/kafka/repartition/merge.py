"""Merging the sources of one partition of the batches topic by time. It does no I/O.

A source is an input partition. The *barrier* is the input's end offsets at some recent moment. A source that
has been forwarded that far, as an idle one has, holds nothing back. Each of the others holds back the events
that are later than its watermark. No wall clock is used, so a source whose daemon is down is waited for.

A source that is far ahead fills its share of the memory. Its records are then passed over, and read again
when there is room. So the state is only offsets: held events are read again after a failure, too.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.service.kafka.repartition.batches import RoundEnd, decode_batch, decode_round_end, split_source
from streamfit.support.arrays import Integers

# Shared equally by the sources. Room for many rounds of each, so that records are seldom read twice.
MERGE_BYTES = 32 << 20
# What is held for an event (time, sort key, mark, break), and for the objects of a batch and of a label.
_EVENT_BYTES, _BATCH_BYTES, _LABEL_BYTES = 21, 1000, 60
# It takes this many events in a row to move a source's time, so that a wild stamp does not.
_AGREEING_EVENTS = 3
_EARLIEST, _LATEST = -(2**63), 2**63 - 1


def sort_keys(times: Integers) -> Integers:
    """The times if they are in order. Otherwise rising values near them, which keep the source's order."""
    padded = np.pad(times, (0, _AGREEING_EVENTS), "edge")
    following = np.max([padded[ahead:][: len(times)] for ahead in range(1, _AGREEING_EVENTS + 1)], axis=0)
    return np.maximum.accumulate(np.minimum(times, np.minimum.accumulate(following[::-1])[::-1]))


@dataclass(eq=False)
class _Batch:
    offset: int
    stamps: Stamps
    keys: Integers
    size: int
    round: int = 0
    predates_barrier: bool = False
    is_due: bool = False  # it waits for no watermark


@dataclass
class _Source:
    cursor: int  # the next offset to look at
    known: int  # batches before this offset have been released, unless they are in `released`
    forwarded: int = 0  # the input offset of the last round before `cursor`
    known_forwarded: int = 0  # and of the last round before `known`
    released: dict[int, int] = field(default_factory=dict)  # how many events, by each held batch's offset
    watermark: int = _EARLIEST
    rounds: int = 0
    size: int = 0
    held: dict[str, deque[_Batch]] = field(default_factory=dict)
    open_round: list[tuple[str, _Batch]] = field(default_factory=list)

    def batches(self) -> Iterator[_Batch]:
        return (batch for queue in self.held.values() for batch in queue)

    def oldest_round(self) -> int:
        return min((queue[0].round for queue in self.held.values()), default=self.rounds)

    def add(self, offset: int, stream: str, body: bytes) -> None:
        if offset >= self.known or offset in self.released:
            stamps = decode_batch(body)
            labels = sum(len(label) + _LABEL_BYTES for label in stamps.labels)
            size = _BATCH_BYTES + _EVENT_BYTES * len(stamps) + labels
            self.open_round.append((stream, _Batch(offset, stamps, sort_keys(stamps.times), size)))

    def end_round(self, offset: int, end: RoundEnd) -> None:
        self.rounds += 1
        for stream, batch in self.open_round:
            if queue := self.held.setdefault(stream, deque()):
                # Only now can a wild stamp at the end of the batch before be told from a long gap.
                np.minimum(queue[-1].keys, batch.keys[:_AGREEING_EVENTS][-1], out=queue[-1].keys)
            batch.round = self.rounds
            queue.append(batch)
            self.size += batch.size
            self.released.setdefault(batch.offset, 0)
        self.open_round, self.forwarded = [], end.offset
        if offset >= self.known:
            self.known, self.known_forwarded = offset + 1, end.offset
        if end.watermark is not None:
            self.watermark = end.watermark

    def complete_before(self, stream: str) -> int:
        """The time before which it has no more events of this stream."""
        if (queue := self.held.get(stream)) and len(keys := queue[-1].keys) >= _AGREEING_EVENTS:
            return max(self.watermark, int(keys[-_AGREEING_EVENTS]))
        return self.watermark

    def take(self, stream: str, until: int) -> Iterator[tuple[Stamps, Integers]]:
        queue, floor = self.held[stream], _EARLIEST
        while queue:
            batch, start = queue[0], self.released[queue[0].offset]
            end = len(batch.keys) if batch.is_due else int(batch.keys.searchsorted(until, "right"))
            if end > start:
                keys = np.maximum(batch.keys[start:end], floor)
                floor, self.released[batch.offset] = int(keys[-1]), end
                yield batch.stamps[start:end], keys
            if end < len(batch.keys):
                return
            self.size -= queue.popleft().size
            del self.released[batch.offset]
        del self.held[stream]


class Merge:
    def __init__(self, start: int, saved: Iterable[Any] = (), limit: int = MERGE_BYTES) -> None:
        self._start, self._limit = start, limit
        self._barrier: dict[int, int] = {}
        self._sources: dict[int, _Source] = {}
        for number, known, forwarded, pairs in saved:
            released = dict(pairs)
            # Until its held batches have been read again, a source has not reached any barrier.
            self._sources[number] = _Source(
                min(released, default=known), known, -1 if released else forwarded, forwarded, released
            )

    def state(self) -> list[Any]:
        """What to commit with the events released so far, as JSON for `saved`."""
        return [
            [number, source.known, source.known_forwarded, sorted(source.released.items())]
            for number, source in self._sources.items()
        ]

    @property
    def held_bytes(self) -> int:
        return sum(source.size for source in self._sources.values())

    @property
    def first_needed(self) -> int:
        """No record before this offset is read again from the present state."""
        firsts = (min(source.released, default=source.known) for source in self._sources.values())
        return min(firsts, default=self._start)

    @property
    def next_offset(self) -> int | None:
        """Where to read on; None if no source has room."""
        cursors = [source.cursor for source in self._sources.values() if not self._is_full(source)]
        return min(cursors, default=None if self._sources else self._start)

    @property
    def needs_barrier(self) -> bool:
        """If so, `set_barrier` must come before `release`."""
        return self.held_bytes > 0 and not (self._barrier and self._behind())

    def set_barrier(self, ends: Mapping[int, int]) -> None:
        """`ends` are the input's end offsets, asked for after the last `read`."""
        for source in self._sources.values():
            for batch in source.batches():
                # Every source has passed the last barrier, so nothing is still to come that was sent earlier.
                batch.is_due |= batch.predates_barrier
                batch.predates_barrier = True
        self._barrier = dict(ends)
        furthest = max((source.cursor for source in self._sources.values()), default=self._start)
        for number in ends.keys() - self._sources.keys():
            self._sources[number] = _Source(furthest, furthest)

    def lower_barrier(self, ends: Mapping[int, int]) -> None:
        """Do not wait for offsets that an input partition no longer has."""
        self._barrier = {number: min(end, ends.get(number, 0)) for number, end in self._barrier.items()}

    def read(self, records: Iterable[Any], end: int) -> None:
        """Take in the records from `next_offset` up to the offset `end`."""
        reading = {number for number, source in self._sources.items() if not self._is_full(source)}
        for record in records:
            number, body = split_source(record.value)
            if number not in self._sources:
                self._sources[number] = _Source(record.offset, record.offset)
                reading.add(number)
            if number not in reading or record.offset < (source := self._sources[number]).cursor:
                continue
            source.cursor = record.offset + 1
            if record.key is not None:
                source.add(record.offset, record.key.decode(), body)
                continue
            source.end_round(record.offset, decode_round_end(body))
            if self._is_full(source):
                reading.remove(number)
        for source in map(self._sources.__getitem__, reading):
            source.cursor = max(source.cursor, end)
            if not source.open_round:
                source.known = max(source.known, source.cursor)

    def release(self) -> list[tuple[str, Stamps]]:
        """The events that need wait no longer, each stream's in order."""
        behind = self._behind()
        released = self._release(behind)
        if behind and all(map(self._is_full, behind)):
            # Watermarks can no longer rise, as when streams keep different clocks: make room.
            source = min(behind, key=lambda source: source.watermark)
            oldest = source.oldest_round()
            for batch in source.batches():
                batch.is_due |= batch.round == oldest
            released += self._release(behind)
        return released

    def _release(self, behind: list[_Source]) -> list[tuple[str, Stamps]]:
        holders: dict[str, list[_Source]] = {}
        for source in self._sources.values():
            for stream in source.held:
                holders.setdefault(stream, []).append(source)
        released = []
        for stream, sources in holders.items():
            due = [int(batch.keys[-1]) for source in sources for batch in source.held[stream] if batch.is_due]
            until = max([min((source.complete_before(stream) for source in behind), default=_LATEST), *due])
            if parts := [part for source in sources for part in source.take(stream, until)]:
                released += [(stream, stamps) for stamps in _interleaved(parts)]
        return released

    def _behind(self) -> list[_Source]:
        return [
            source
            for number, source in self._sources.items()
            if source.forwarded < self._barrier.get(number, 0)
        ]

    def _is_full(self, source: _Source) -> bool:
        # There is always room for a second round, without which the watermark could not pass the first.
        is_over = source.size >= self._limit / len(self._sources)
        return is_over and not source.open_round and source.oldest_round() < source.rounds


def _interleaved(parts: list[tuple[Stamps, Integers]]) -> Iterator[Stamps]:
    """The events by their keys, split wherever marks change their meaning."""
    order = np.concatenate([keys for _, keys in parts]).argsort(kind="stable")
    merged = Stamps.concatenate([stamps for stamps, _ in parts])[order]
    fields = sorted({stamps.field for stamps, _ in parts})
    codes = np.concatenate([np.full(len(stamps), fields.index(stamps.field)) for stamps, _ in parts])[order]
    edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(merged)]
    for start, end in pairwise(edges):
        yield replace(merged[start:end], field=fields[codes[start]])
