"""The state topic's records.

A key is the JSON array [group, topic] for a partition's position, or [group, topic, stream, part] for a part
of a tracker. They go to the partition with the input's number.

A part's value is the line `streamfit.state/2 PARTS WHOLE [OFFSET [TOTAL]]`, then its bytes. A stream's latest
record says how many parts it has. The first WHOLE of them are its snapshot, and the rest its journal. Each
part has its own key, so compaction keeps them all until a new snapshot overwrites or deletes them. The stream
holds all input before OFFSET or the position, whichever is later, so a checkpoint can take several
transactions. TOTAL is the sum of the declared increases that a stream set to totals was given.

The position's value is such a line, then in decimal the next input offset and any `RecordFingerprint`, then
a line of JSON: the latest input `timestamp`, the `floor` below which no record of this topic is needed, and
how many `streams` are stored. The part "unread" gives the input offset from which a stream has been passed
over because it could not be restored.

In version 1 the line is `streamfit.state/1 PARTS`, every part is of the snapshot, and there is no JSON.
"""

import json
import zlib
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

from streamfit.service.state.changes import is_segment, with_segments
from streamfit.support.errors import InputError

FORMAT = b"streamfit.state/2"
_READABLE_FORMATS = (b"streamfit.state/1", FORMAT)
# Below the 1 MiB that brokers and producers take by default.
PART_BYTES = 900_000
# A stream is stored anew once this multiple of the live state, and this slack, has been written after its
# snapshot. That bounds what a restore reads, for at most half as much writing again.
_READ_MULTIPLE, READ_SLACK_BYTES = 3, 4 << 20
_UNREAD = "unread"

Record = tuple[bytes, bytes | None]


class RecordFingerprint(NamedTuple):
    """The last input record that was read. If another has its offset, the log was cut or made anew."""

    offset: int
    checksum: int

    @classmethod
    def of(cls, record: Any) -> "RecordFingerprint":
        return cls(record.offset, zlib.crc32(b"%d %b" % (record.timestamp or 0, record.value or b"")))

    def matches(self, record: Any) -> bool:
        return self.of(record) == self


@dataclass(slots=True)
class _Stored:
    """One stream's records on the topic."""

    first_offset: int
    written_before: int  # bytes, by this partition
    parts: int = 0
    whole: int = 0  # how many of the parts are its snapshot
    size: int = 0


class PartitionState:
    """What one input partition has stored: read from the topic, then kept in step with each write."""

    def __init__(self, group: str, topic: str) -> None:
        self.offset: int | None = None
        # The furthest input record that any stream holds, and the latest timestamp of any.
        self.last_record: RecordFingerprint | None = None
        self.timestamp: int | None = None
        self.floor = 0
        self.stream_offsets: dict[str, int] = {}  # of the streams that are not at `offset`
        self.totals: dict[str, float] = {}
        self.damaged: dict[str, str] = {}  # why, for each stream that lacks a part
        self._prefix = [group, topic]
        self._parts_read: dict[str, dict[int, bytes]] = {}  # each stream's parts, by number
        self._stored: OrderedDict[str, _Stored] = OrderedDict()  # the oldest snapshot first
        self._unread: dict[str, int] = {}
        self._stream_count: int | None = None
        self._written = 0

    def read(self, key: bytes | None, value: bytes | None, at: int = 0, timestamp: int | None = None) -> None:
        """Take the record that has the offset `at`."""
        try:
            group, topic, *place = json.loads(key or b"")
        except (ValueError, TypeError):
            raise InputError("the state topic holds a record that streamfit did not write") from None
        if [group, topic] != self._prefix:
            return
        self._written += len(key or b"") + len(value or b"")
        if value is None:
            if place[1:] == [_UNREAD]:
                self._unread.pop(place[0], None)
            elif place:
                self._parts_read.get(place[0], {}).pop(place[1], None)
            return
        head, _, body = value.partition(b"\n")
        version, *fields = head.split(b" ")
        if version not in _READABLE_FORMATS:
            raise InputError(f"the state topic holds the format {head[:40]!r}; it needs a newer streamfit")
        if not place:
            numbers, _, more = body.partition(b"\n")
            self.offset, *last_record = map(int, numbers.split())
            self.last_record = RecordFingerprint(*last_record) if last_record else None
            extra = json.loads(more or b"{}")
            self.timestamp, self.floor = extra.get("timestamp", timestamp), extra.get("floor", 0)
            self._stream_count = extra.get("streams")
        elif place[1] == _UNREAD:
            self._unread[place[0]] = int(body)
        else:
            stream, part = place
            self._parts_read.setdefault(stream, {})[part] = body
            stored = (
                self._start(stream, at) if part == 0 or stream not in self._stored else self._stored[stream]
            )
            stored.parts, stored.whole = int(fields[0]), int(fields[:2][-1])
            stored.size += len(key or b"") + len(value)
            self.stream_offsets[stream] = int(fields[2]) if fields[2:] else 0
            self.totals.pop(stream, None)
            if fields[3:]:
                self.totals[stream] = float(fields[3])

    @property
    def is_complete(self) -> bool:
        """Whether every stream has been read from its first part. A copied topic has the wrong `floor`."""
        read = [parts for parts in self._parts_read.values() if parts]
        return len(read) == self._stream_count and all(0 in parts for parts in read)

    def needed_from(self, start: int) -> int | None:
        if self.offset is None:
            return None
        return self.floor if self.floor < start or self.is_complete else 0

    def take_snapshots(self) -> dict[str, bytes]:
        """Each stream's snapshot with its journal, once the whole partition has been read."""
        read, self._parts_read = self._parts_read, {}
        self._stored = OrderedDict(item for item in self._stored.items() if read[item[0]])
        self.totals = {stream: total for stream, total in self.totals.items() if read[stream]}
        ahead = {s: at for s, at in self.stream_offsets.items() if read[s] and at > (self.offset or 0)}
        self.stream_offsets = ahead | self._unread
        snapshots = {}
        for stream, stored in self._stored.items():
            if missing := set(range(stored.parts)) - read[stream].keys():
                self.damaged[stream] = f"the state topic lacks its part {min(missing)}"
                continue
            parts = [read[stream][part] for part in range(stored.parts)]
            whole = stored.whole
            snapshots[stream] = with_segments(b"".join(parts[:whole]), b"".join(parts[whole:]))
        return snapshots

    def too_old(self) -> list[str]:
        """The streams whose snapshots lie so far back that a restore would have too much to read."""
        live = sum(stored.size for stored in self._stored.values())
        limit = self._written - _READ_MULTIPLE * live - READ_SLACK_BYTES
        return list(takewhile(lambda stream: self._stored[stream].written_before < limit, self._stored))

    def records(self, offset: int, changes: dict[str, bytes | None]) -> list[Record]:
        """A whole checkpoint of these changes. A stream whose change is None is deleted."""
        records = [record for item in changes.items() for record in self.stream_records(offset, *item)]
        return [*records, self.position_record(offset)]

    def stream_records(self, offset: int, stream: str, change: bytes | None) -> list[Record]:
        """What to write, in one transaction, for a stream that holds the input before this offset."""
        data, records = change or b"", list[Record]()
        parts = [data[start : start + PART_BYTES] for start in range(0, len(data), PART_BYTES)]
        before = self._stored[stream].parts if stream in self._stored else 0
        if is_segment(change):
            stored = self._stored[stream]
        else:
            stored = self._start(stream, self.floor)  # until `note_delivery` says where it is
            stored.whole = len(parts)
        first = stored.parts
        stored.parts += len(parts)
        offset = max(offset, self.stream_offsets.get(stream, 0))
        head = b"%b %d %d %d" % (FORMAT, stored.parts, stored.whole, offset)
        head += b" %r" % self.totals[stream] if stream in self.totals else b""
        records += [(self._key(stream, n), b"%b\n%b" % (head, part)) for n, part in enumerate(parts, first)]
        stored.size += size_of(records)
        records += [(self._key(stream, number), None) for number in range(stored.parts, before)]
        if self._unread.pop(stream, None) is not None:
            records.append((self._key(stream, _UNREAD), None))
        if not stored.parts:
            del self._stored[stream]
        self._written += size_of(records)
        return records

    def unread_records(self, offset: int, unrestored: Collection[str]) -> list[Record]:
        """Notes of where to take these streams up again. Any other stream has caught up."""
        records: list[Record] = []
        for stream in self._unread.keys() - unrestored:
            del self._unread[stream]
            records.append((self._key(stream, _UNREAD), None))
        for stream in unrestored:
            since = self.stream_offsets.setdefault(stream, offset if self.offset is None else self.offset)
            if self._unread.get(stream) != since:
                self._unread[stream] = since
                records.append((self._key(stream, _UNREAD), b"%b 1 1\n%d" % (FORMAT, since)))
        return records

    def position_record(self, offset: int) -> Record:
        """It ends every transaction."""
        self.offset = offset
        self.floor = next((stored.first_offset for stored in self._stored.values()), self.floor)
        position = " ".join(map(str, (offset, *(self.last_record or ()))))
        extra = json.dumps({"timestamp": self.timestamp, "floor": self.floor, "streams": len(self._stored)})
        record = self._key(), b"%b 1 1\n%b\n%b" % (FORMAT, position.encode(), extra.encode())
        self._written += size_of([record])
        return record

    def note_delivery(self, snapshots: dict[str, int], position_at: int) -> None:
        """The offsets at which a transaction's snapshots begin, and that of its position."""
        for stream in snapshots.keys() & self._stored.keys():
            self._stored[stream].first_offset = snapshots[stream]
        if not self._stored:
            self.floor = position_at

    def _start(self, stream: str, at: int) -> _Stored:
        self._stored.pop(stream, None)
        stored = self._stored[stream] = _Stored(at, self._written)
        return stored

    def _key(self, *place: str | int) -> bytes:
        return json.dumps([*self._prefix, *place]).encode()


def size_of(records: list[Record]) -> int:
    return sum(len(key) + len(value or b"") for key, value in records)
