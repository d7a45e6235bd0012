"""The streams that one Kafka partition feeds. Methods run on the worker thread, unless they say not."""

import time
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.service import logs
from streamfit.service.history.past import Past
from streamfit.service.ingest.totals import as_totals
from streamfit.service.kafka.backlog import unread_seconds
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.state import PartitionState
from streamfit.service.pool.schedule import StreamsBusy
from streamfit.service.state.deletions import Deletions
from streamfit.service.streams.losses import LossEstimator
from streamfit.service.streams.table import Streams, last_of_each_reason
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update

# A checkpoint waits this long for a moment when no stream is busy. Then reading stops until there is one.
_MAX_CHECKPOINT_DELAY_SECONDS = 60.0
REPARTITION_HINT = "if the stream is on several partitions, set repartition = true under [kafka]"


class Changes(NamedTuple):
    """What the next checkpoint must write."""

    snapshots: dict[str, bytes | None]  # by the stream's name in the records; None if it is gone
    updates: dict[str, list[Update]]
    gone: dict[str, str]  # the names under which removed streams were published
    unrestored: list[str]


class PartitionStreams:
    """A stream is published under its own name, or as `NAME@PARTITION` if another tracker has that name."""

    def __init__(self, streams: Streams, partition: int, reader: RecordReader) -> None:
        self._streams, self._partition, self._reader = streams, partition, reader
        # From each stream's name in the records to the name that it is published under.
        self._published_names: dict[str, str] = {}
        self._changed: set[str] = set()
        self._updates: dict[str, list[Update]] = {}
        self._losses = LossEstimator()
        self.deletions = Deletions()
        self.unread_seconds = 0.0  # of traffic that waits in the partition
        self.alive_until = 0.0
        self._stored = PartitionState("", "")  # until `restore`
        # Their state is left as it is, and their events wait in the input topic.
        self.unrestored: set[str] = set()

    def restore(self, stored: PartitionState) -> list[Update]:
        """Restore every stream that can be."""
        self._streams.on_remove.append(self._note_removal)
        self._stored, updates = stored, []
        snapshots, causes = stored.take_snapshots(), dict(stored.damaged)
        for stream, data in snapshots.items():
            try:
                tracker, past = self._streams.restore(data, stream)
            except Exception as error:
                causes[stream] = str(error)
            else:
                self._add(stream, tracker, tracker.stream, past)
                updates += [tracker.latest] if tracker.latest else []
        for stream, cause in causes.items():
            message = "a stream cannot be restored; it waits, and its state is left as it is"
            logs.warning(message, stream=stream, partition=self._partition, cause=cause)
        self.unrestored = set(causes)
        return updates

    def first_needed(self) -> int:
        """The earliest input offset that some stream lacks. Any thread may ask between jobs."""
        own = (at for stream, at in self._stored.stream_offsets.items() if stream not in self.unrestored)
        return min([self._stored.offset or 0, *own])

    def track(self, records: Sequence[Any], unread: int = 0) -> None:
        """`unread` is the number of records that are known to follow these."""
        schedule = self._streams.schedule
        self._wait_for(list(schedule.full) if schedule.is_overfull else self._own(schedule.full))
        gathered = self._gather(records)
        # By offsets, as losses are: transaction markers and compacted records take offsets too.
        self._losses.count_messages(records[-1].offset - records[0].offset + 1)
        for stream, parts in gathered.items():
            if self._holds(stream):
                self._streams.expect(self._published_names[stream])
            else:
                if not self._streams.make_room(stream):
                    self._streams.reject("too_many_streams", sum(map(len, parts)), example=stream)
                    self._stored.totals.pop(stream, None)
                    continue
                self._add(stream, TrackerCore(self._streams.profiles.of(stream)), stream)
            self._losses.count_events(stream, sum(map(len, parts)))
        # Records that were lost before any had been read, as after a restart, are judged by these.
        lost = self._losses.take_lost_events()
        self._interrupt(lost, lost)
        for stream in filter(self._holds, gathered):
            self._streams.feed(self._published_names[stream], gathered[stream])
        self.note_unread(unread_seconds(records, gathered.values(), unread))

    def note_unread(self, seconds: float) -> None:
        if seconds or self.unread_seconds:
            self.unread_seconds = seconds
            for name in self._own(self._published_names.values()):
                self._streams.monitor.note_unread(name, seconds)

    def interrupt(self, lost_records: int = 0, before: int | None = None) -> None:
        """A break in every stream, or in those that lack records before this offset."""
        self._losses.count_lost(lost_records)
        lacking = [s for s in self._published_names if before is None or self._offset_of(s) < before]
        self._interrupt(lacking, self._losses.take_lost_events())

    def note_saved(self, streams: list[str]) -> None:
        self.deletions.note_saved(set(streams))
        self._streams.storage.note_saved(
            self._published_names[stream] for stream in filter(self._holds, streams)
        )

    def note_updates(self, stream: str, updates: list[Update]) -> None:
        self._changed.add(stream)
        self._updates[stream] = last_of_each_reason([*self._updates.get(stream, []), *updates])

    def defers_checkpoint(self, due: float) -> bool:
        """Whether to read on, rather than have all streams wait for a busy one. Any thread may ask."""
        is_overdue = time.monotonic() > due + _MAX_CHECKPOINT_DELAY_SECONDS
        return not is_overdue and bool(self._own(self._streams.schedule.busy.copy()))

    def expire(self, idle_since: float) -> None:
        self._streams.expire(idle_since, owner=self)

    def rename_with_suffix(self, name: str) -> None:
        """Publish as `NAME@PARTITION` from now on, since a tracker in another daemon has this name."""
        self._wait_for(self._own(self._streams.schedule.busy.keys() & {name}))
        for stream in [stream for stream, published in self._published_names.items() if published == name]:
            if self._holds(stream):
                tracker = self._streams.tracker(name)
                self._streams.remove(name)
                self._add(stream, tracker, f"{name}@{self._partition}")

    def publish_again(self, name: str) -> None:
        """Write this stream's model again, since another tracker, which must be renamed, wrote over it."""
        for stream in [stream for stream, published in self._published_names.items() if published == name]:
            if (
                self._holds(stream)
                and (status := self._streams.statuses.get(name))
                and (latest := status.latest)
            ):
                self._updates[stream] = self._updates.get(stream) or [latest]
                self._changed.add(stream)

    def take_changes(self) -> Changes:
        """Only once every record read has been tracked, so that the streams agree with the offset."""
        self._wait_for(self._own(self._streams.schedule.busy))
        changes = Changes({}, {}, {}, list(self.unrestored))
        for stream in filter(self._holds, self._stored.too_old()):
            self._streams.tracker(self._published_names[stream]).journal = None
            self._changed.add(stream)
        for stream in self._changed:
            if self._holds(stream):
                changes.snapshots[stream] = self._streams.storage.take_changes(self._published_names[stream])
                changes.updates[stream] = self._updates.get(stream, [])
            elif stream in self._published_names:
                changes.snapshots[stream] = None
                self._losses.forget(stream)
                self._stored.totals.pop(stream, None)
                changes.gone[stream] = self._published_names.pop(stream)
        self._changed, self._updates = set(), {}
        self.deletions.note_taken()
        return changes

    def release(self) -> None:
        """Forget every stream, leaving what was committed for the next owner."""
        self.deletions.abandon()
        if self._note_removal in self._streams.on_remove:
            self._streams.on_remove.remove(self._note_removal)
        for stream in list(filter(self._holds, self._published_names)):
            self._streams.remove(self._published_names[stream])

    def _offset_of(self, stream: str) -> int:
        """What is stored of the stream holds the input before this offset."""
        return self._stored.stream_offsets.get(stream, self._stored.offset or 0)

    def _gather(self, records: Sequence[Any]) -> dict[str, list[Stamps]]:
        """Each stream's events, less those that it held when it was restored."""
        gathered: dict[str, list[Stamps]] = {}
        position = self._stored.offset or 0
        offsets = {position, *self._stored.stream_offsets.values()}
        cuts = {bisect_left(records, offset, key=attrgetter("offset")) for offset in offsets}
        for start, end in pairwise(sorted(cuts | {0, len(records)})):
            offset = records[start].offset
            for parsed in self._reader.read(records[start:end]):
                for index, (stream, stamps) in enumerate(parsed.batches):
                    if offset >= self._offset_of(stream) and stream not in self.unrestored:
                        part = self._as_configured(stream, stamps, index in parsed.increases)
                        gathered.setdefault(stream, []).append(part)
                for reason, number in parsed.rejected.items() if offset >= position else ():
                    example = parsed.examples.get(reason)
                    self._streams.reject(reason, number, partition=self._partition, example=example)
        return gathered

    def _as_configured(self, stream: str, stamps: Stamps, are_increases: bool) -> Stamps:
        """A stream that is set to totals is given the sum of declared increases."""
        totals = self._stored.totals
        if are_increases and self._streams.profiles.of(stream).values == "totals":
            stamps, totals[stream] = as_totals(stamps, totals.get(stream))
        elif totals.pop(stream, None) is not None:
            return stamps.broken_at([0])  # that sum was no reading of this counter
        return stamps

    def _interrupt(self, streams: Iterable[str], lost: Mapping[str, int]) -> None:
        names = {stream: self._published_names[stream] for stream in filter(self._holds, streams)}
        self._streams.interrupt(
            names.values(), {names[stream]: lost[stream] for stream in lost.keys() & names}
        )
        self._changed.update(names)

    def _own(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if self._streams.owners.get(name) is self]

    def _wait_for(self, busy: list[str]) -> None:
        if busy:
            raise StreamsBusy(busy, delayed=self._own(self._published_names.values()))

    def _holds(self, stream: str) -> bool:
        return (
            stream in self._published_names
            and self._streams.owners.get(self._published_names[stream]) is self
        )

    def _add(self, stream: str, tracker: TrackerCore, wanted: str, past: Past | None = None) -> None:
        names = (wanted + f"@{self._partition}" * repeat for repeat in count())
        name = next(name for name in names if name not in self._streams)
        if name != wanted:
            self._streams.conflicts += 1
            logs.warning(
                "a stream has two sources",
                stream=stream,
                partition=self._partition,
                renamed=name,
                hint=REPARTITION_HINT,
            )
        if name != tracker.stream:
            tracker.rename(name)
            self._updates[stream] = [tracker.latest] if tracker.latest else []
            self._changed.add(stream)
        self._published_names[stream] = name
        self._streams.add(tracker, owner=self, sent_name=stream, past=past)
        self._streams.monitor.note_unread(name, self.unread_seconds)
        for part in {name, wanted} if name != stream else ():
            self._streams.monitor.note_split(part, time.monotonic())

    def _note_removal(self, name: str) -> None:
        # The name in the records is the published one, less any suffixes that it was given.
        while name not in self._published_names and name.endswith(f"@{self._partition}"):
            name = name.removesuffix(f"@{self._partition}")
        if name in self._published_names:
            self._changed.add(name)
