"""The state topic's records.

A key is the JSON array [group, topic] for a partition's next input offset, or [group, topic, stream, part]
for a part of a tracker. A value is the line `streamfit.state/2 PARTS WHOLE`, then the part's bytes, or in
decimal the offset and, once a record has been read, that record's `RecordFingerprint`. They go to the
partition with the input's number.

A stream's latest record says how many parts it has. The first WHOLE of them are its snapshot, and the rest
its journal. Each part has its own key, so compaction keeps them all until a new snapshot overwrites or
deletes them. In version 1 the line is `streamfit.state/1 PARTS`, and every part is of the snapshot.
"""

import json
import zlib
from typing import Any, NamedTuple

from streamfit.service.state.changes import is_segment, with_segments
from streamfit.support.errors import InputError

FORMAT = b"streamfit.state/2"
_READABLE_FORMATS = (b"streamfit.state/1", FORMAT)
# Below the 1 MiB that brokers and producers take by default.
PART_BYTES = 900_000

Record = tuple[bytes, bytes | None]


class RecordFingerprint(NamedTuple):
    """The last input record that was read. If another has its offset, the topic was recreated."""

    offset: int
    checksum: int

    @classmethod
    def of(cls, record: Any) -> "RecordFingerprint":
        return cls(record.offset, zlib.crc32(b"%d %b" % (record.timestamp or 0, record.value or b"")))


class PartitionState:
    """What one input partition has stored: read from the topic, then kept in step with each write."""

    def __init__(self, group: str, topic: str) -> None:
        self.offset: int | None = None
        self.last_record: RecordFingerprint | None = None
        self._prefix = [group, topic]
        self._parts_read: dict[str, dict[int, bytes]] = {}  # each stream's parts, by number
        # How many parts each stream has on the topic, and how many of those are its snapshot.
        self._part_counts: dict[str, tuple[int, int]] = {}

    def read(self, key: bytes | None, value: bytes | None) -> None:
        try:
            group, topic, *place = json.loads(key or b"")
        except (ValueError, TypeError):
            raise InputError("the state topic holds a record that streamfit did not write") from None
        if [group, topic] != self._prefix:
            return
        if value is None:
            if place:
                self._parts_read.get(place[0], {}).pop(place[1], None)
            return
        head, _, body = value.partition(b"\n")
        version, *counts = head.split(b" ")
        if version not in _READABLE_FORMATS:
            raise InputError(f"the state topic holds the format {head[:40]!r}; it needs a newer streamfit")
        if place:
            self._parts_read.setdefault(place[0], {})[place[1]] = body
            self._part_counts[place[0]] = int(counts[0]), int(counts[-1])
        else:
            self.offset, *last_record = map(int, body.split())
            self.last_record = RecordFingerprint(*last_record) if last_record else None

    def take_snapshots(self) -> dict[str, bytes]:
        """Each stream's snapshot with its journal, once the whole partition has been read."""
        read, self._parts_read = self._parts_read, {}
        self._part_counts = {stream: self._part_counts[stream] for stream, parts in read.items() if parts}
        snapshots = {}
        for stream, (count, whole) in self._part_counts.items():
            if missing := set(range(count)) - read[stream].keys():
                raise InputError(
                    f"the state topic lacks part {min(missing)} of {stream!r}; it was left as it is"
                )
            parts = [read[stream][part] for part in range(count)]
            snapshots[stream] = with_segments(b"".join(parts[:whole]), b"".join(parts[whole:]))
        return snapshots

    def records(self, offset: int, changes: dict[str, bytes | None]) -> list[Record]:
        """What to write, in one transaction, for these changes. A stream whose change is None is deleted."""
        records: list[Record] = []
        for stream, change in changes.items():
            data = change or b""
            parts = [data[start : start + PART_BYTES] for start in range(0, len(data), PART_BYTES)]
            if is_segment(change):
                before, whole = self._part_counts[stream]
                first = before
            else:
                before, _ = self._part_counts.pop(stream, (0, 0))
                first, whole = 0, len(parts)
            count = first + len(parts)
            for number, part in enumerate(parts, first):
                records.append((self._key(stream, number), b"%b %d %d\n%b" % (FORMAT, count, whole, part)))
            records += [(self._key(stream, number), None) for number in range(count, before)]
            if parts:
                self._part_counts[stream] = count, whole
        self.offset = offset
        position = " ".join(map(str, (offset, *(self.last_record or ()))))
        return [*records, (self._key(), b"%b 1 1\n%b" % (FORMAT, position.encode()))]

    def _key(self, *place: str | int) -> bytes:
        return json.dumps([*self._prefix, *place]).encode()
