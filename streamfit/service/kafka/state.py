"""The state topic's records.

A key is the JSON array [group, topic] for a partition's next input offset, or [group, topic, stream, part]
for a part of a tracker snapshot. A value is the line `streamfit.state/1 PARTS`, then the part's bytes, or
in decimal the offset and, once a record has been read, that record's `RecordFingerprint`. They go to the
partition with the input's number.
"""

import json
import zlib
from typing import Any, NamedTuple

from streamfit.support.errors import InputError

FORMAT = b"streamfit.state/1"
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
        self._part_counts: dict[str, int] = {}  # how many parts each stream has on the topic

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
        if head.split(b" ")[0] != FORMAT:
            raise InputError(f"the state topic holds the format {head[:40]!r}; it needs a newer streamfit")
        if place:
            self._parts_read.setdefault(place[0], {})[place[1]] = body
            self._part_counts[place[0]] = int(head.split(b" ")[1])
        else:
            self.offset, *last_record = map(int, body.split())
            self.last_record = RecordFingerprint(*last_record) if last_record else None

    def take_snapshots(self) -> dict[str, bytes]:
        """Each stream's snapshot, once the whole partition has been read."""
        read, self._parts_read = self._parts_read, {}
        self._part_counts = {stream: self._part_counts[stream] for stream, parts in read.items() if parts}
        return {
            stream: b"".join(read[stream].get(part, b"") for part in range(count))
            for stream, count in self._part_counts.items()
        }

    def records(self, offset: int, snapshots: dict[str, bytes | None]) -> list[Record]:
        """What to write for these changes. A stream without a snapshot is deleted."""
        records: list[Record] = []
        for stream, snapshot in snapshots.items():
            data = snapshot or b""
            parts = [data[start : start + PART_BYTES] for start in range(0, len(data), PART_BYTES)]
            for part in range(max(len(parts), self._part_counts.pop(stream, 0))):
                value = b"%b %d\n%b" % (FORMAT, len(parts), parts[part]) if part < len(parts) else None
                records.append((self._key(stream, part), value))
            if parts:
                self._part_counts[stream] = len(parts)
        self.offset = offset
        position = " ".join(map(str, (offset, *(self.last_record or ()))))
        return [*records, (self._key(), b"%b 1\n%b" % (FORMAT, position.encode()))]

    def _key(self, *place: str | int) -> bytes:
        return json.dumps([*self._prefix, *place]).encode()
