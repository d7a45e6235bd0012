"""The streams that one Kafka partition feeds. Every method runs on the worker thread."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.service import logs
from streamfit.service.kafka.records import RecordReader
from streamfit.service.streams.losses import LossEstimator
from streamfit.service.streams.table import Streams, last_of_each_reason
from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.update import Update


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
            if not self._holds(stream):
                if self._streams.is_full:
                    self._streams.reject("too_many_streams", sum(map(len, parts)), example=stream)
                    continue
                self._add(stream, TrackerCore(self._streams.profiles.of(stream)), stream)
            self._losses.count_events(stream, sum(map(len, parts)))
        # Records that were lost before any had been read, as after a restart, are judged by these.
        lost = self._losses.take_lost_events()
        self._interrupt(lost, lost)
        result = []
        for stream in filter(self._holds, gathered):
            updates = self._streams.feed(self._published_names[stream], gathered[stream])
            self._note_updates(stream, updates)
            result += updates
        return result

    def interrupt(self, lost_records: int = 0) -> None:
        self._losses.count_lost(lost_records)
        self._interrupt(self._published_names, self._losses.take_lost_events())

    def note_release(self, name: str, updates: list[Update]) -> None:
        for stream in [stream for stream, published in self._published_names.items() if published == name]:
            self._note_updates(stream, updates)

    def expire(self, idle_since: float) -> None:
        self._streams.expire(idle_since, owner=self)

    def rename_with_suffix(self, name: str) -> None:
        """Publish as `NAME@PARTITION` from now on, since a tracker in another daemon has this name."""
        for stream in [stream for stream, published in self._published_names.items() if published == name]:
            if self._holds(stream):
                tracker = self._streams.tracker(name)
                self._streams.remove(name)
                self._add(stream, tracker, f"{name}@{self._partition}")

    def publish_again(self, name: str) -> None:
        """Write this stream's model again, since another tracker, which must be renamed, wrote over it."""
        for stream in [stream for stream, published in self._published_names.items() if published == name]:
            if self._holds(stream) and (latest := self._streams.tracker(name).latest):
                self._updates[stream] = self._updates.get(stream) or [latest]
                self._changed.add(stream)

    def take_changes(self) -> Changes:
        changes = Changes({}, [], [])
        for stream in self._changed:
            if self._holds(stream):
                changes.snapshots[stream] = self._streams.tracker(self._published_names[stream]).snapshot()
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

    def _note_updates(self, stream: str, updates: list[Update]) -> None:
        self._changed.add(stream)
        self._updates[stream] = last_of_each_reason([*self._updates.get(stream, []), *updates])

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
        self._streams.add(tracker, owner=self)

    def _note_removal(self, name: str) -> None:
        # The name in the records is the published one, less any suffixes that it was given.
        while name not in self._published_names and name.endswith(f"@{self._partition}"):
            name = name.removesuffix(f"@{self._partition}")
        if name in self._published_names:
            self._changed.add(name)
