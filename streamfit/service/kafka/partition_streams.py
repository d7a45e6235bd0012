"""The streams that one Kafka partition feeds. Methods run on the worker thread, unless they say not."""

import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.service import logs
from streamfit.service.kafka.records import RecordReader
from streamfit.service.pool.schedule import StreamsBusy
from streamfit.service.state.changes import changes_of
from streamfit.service.streams.losses import LossEstimator
from streamfit.service.streams.table import Streams, last_of_each_reason
from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update

# A checkpoint waits this long for a moment when no stream is busy. Then reading stops until there is one.
_MAX_CHECKPOINT_DELAY_SECONDS = 60.0


class Changes(NamedTuple):
    """What the next checkpoint must write."""

    snapshots: dict[str, bytes | None]  # by the stream's name in the records; None if it is gone
    updates: list[Update]
    gone: list[str]  # the names under which removed streams were published


class PartitionStreams:
    """A stream is published under its own name, or as `NAME@PARTITION` if another tracker has that name."""

    def __init__(self, streams: Streams, partition: int, reader: RecordReader) -> None:
        self._streams, self._partition, self._reader = streams, partition, reader
        # From each stream's name in the records to the name that it is published under.
        self._published_names: dict[str, str] = {}
        self._changed: set[str] = set()
        self._updates: dict[str, list[Update]] = {}
        self._losses = LossEstimator()

    def restore(self, snapshots: dict[str, bytes]) -> list[Update]:
        """Restore every stream, or none if one snapshot cannot be read."""
        self._streams.on_remove.append(self._note_removal)
        trackers = {}
        for stream, data in snapshots.items():
            try:
                trackers[stream] = self._streams.restore_tracker(data, stream)
            except InputError as error:
                raise InputError(
                    f"cannot restore {stream!r} from the state topic, which was left as it is: {error}"
                ) from None
        for stream, tracker in trackers.items():
            self._add(stream, tracker, tracker.stream)
        return [tracker.latest for tracker in trackers.values() if tracker.latest]

    def track(self, records: Sequence[Any]) -> list[Update]:
        schedule = self._streams.schedule
        self._wait_for(list(schedule.full) if schedule.is_overfull else self._own(schedule.full))
        gathered: dict[str, list[Stamps]] = {}
        for parsed in self._reader.read(records):
            for stream, stamps in parsed.batches:
                gathered.setdefault(stream, []).append(stamps)
            for reason, number in parsed.rejected.items():
                self._streams.reject(
                    reason, number, partition=self._partition, example=parsed.examples.get(reason)
                )
        # By offsets, as losses are: transaction markers and compacted records take offsets too.
        self._losses.count_messages(records[-1].offset - records[0].offset + 1)
        for stream, parts in gathered.items():
            if self._holds(stream):
                self._streams.expect(self._published_names[stream])
            else:
                if not self._streams.make_room(stream):
                    self._streams.reject("too_many_streams", sum(map(len, parts)), example=stream)
                    continue
                self._add(stream, TrackerCore(self._streams.profiles.of(stream)), stream)
            self._losses.count_events(stream, sum(map(len, parts)))
        # Records that were lost before any had been read, as after a restart, are judged by these.
        lost = self._losses.take_lost_events()
        self._interrupt(lost, lost)
        result = []
        for stream in filter(self._holds, gathered):
            result += self._streams.feed(self._published_names[stream], gathered[stream])
        return result

    def interrupt(self, lost_records: int = 0) -> None:
        self._losses.count_lost(lost_records)
        self._interrupt(self._published_names, self._losses.take_lost_events())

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
        changes = Changes({}, [], [])
        for stream in self._changed:
            if self._holds(stream):
                changes.snapshots[stream] = changes_of(self._streams.tracker(self._published_names[stream]))
                changes.updates.extend(self._updates.get(stream, []))
            elif stream in self._published_names:
                changes.snapshots[stream] = None
                self._losses.forget(stream)
                changes.gone.append(self._published_names.pop(stream))
        self._changed, self._updates = set(), {}
        return changes

    def release(self) -> None:
        """Forget every stream, leaving what was committed for the next owner."""
        if self._note_removal in self._streams.on_remove:
            self._streams.on_remove.remove(self._note_removal)
        for stream in list(filter(self._holds, self._published_names)):
            self._streams.remove(self._published_names[stream])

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

    def _add(self, stream: str, tracker: TrackerCore, wanted: str) -> None:
        names = (wanted + f"@{self._partition}" * repeat for repeat in count())
        name = next(name for name in names if name not in self._streams)
        if name != wanted:
            self._streams.conflicts += 1
            logs.warning("a stream has two sources", stream=stream, partition=self._partition, renamed=name)
        if name != tracker.stream:
            tracker.rename(name)
            self._updates[stream] = [tracker.latest] if tracker.latest else []
            self._changed.add(stream)
        self._published_names[stream] = name
        self._streams.add(tracker, owner=self, sent_name=stream)

    def _note_removal(self, name: str) -> None:
        # The name in the records is the published one, less any suffixes that it was given.
        while name not in self._published_names and name.endswith(f"@{self._partition}"):
            name = name.removesuffix(f"@{self._partition}")
        if name in self._published_names:
            self._changed.add(name)
