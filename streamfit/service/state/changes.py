"""What is stored of a tracker at a checkpoint, and the tracker that comes back from it.

A change is either whole, and replaces what was stored, or a journal segment, which is added to it. What is
whole is a snapshot, or else the line `streamfit.journal/1 LENGTH`, a snapshot that long, and its segments.

The daemon stores each change in a frame, with a note of the stream's past (`history/past.py`). A frame is
`+`, the lengths of the change and the note, the note's CRC-32, and the two. The line `streamfit.stream/1`
comes before the frame of a snapshot. The releases 536c316 and 4f45d65 stored changes without frames.
"""

import struct
import time
import zlib

from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot.journal import SEGMENT_START, Journal, read_journal
from streamfit.tracking.snapshot.layout import DAMAGE

_WITH_JOURNAL = b"streamfit.journal/1 "
_FRAMED_PREFIX, _FRAMED = b"streamfit.stream/", b"streamfit.stream/1\n"
_FRAME = struct.Struct("<cQII")


def changes_of(tracker: TrackerCore) -> bytes:
    """What has changed since the last call. Every result must be stored, in order."""
    if tracker.journal is not None and tracker.journal.is_open:
        return tracker.journal.take_segment()
    snapshot = tracker.snapshot()
    tracker.journal = Journal(snapshot, tracker.held_events, time.thread_time)
    return snapshot


def is_segment(change: bytes | None) -> bool:
    return change is not None and change.startswith(SEGMENT_START)


def with_segments(earlier: bytes, segments: bytes) -> bytes:
    """One change that stands for an earlier one and the segments that follow it."""
    if not segments or earlier.startswith((SEGMENT_START, _WITH_JOURNAL, _FRAMED_PREFIX)):
        return earlier + segments
    return b"%b%d\n%b%b" % (_WITH_JOURNAL, len(earlier), earlier, segments)


def with_note(change: bytes, note: bytes) -> bytes:
    head = _FRAME.pack(SEGMENT_START, len(change), len(note), zlib.crc32(note))
    return b"".join([b"" if is_segment(change) else _FRAMED, head, change, note])


def without_notes(data: bytes) -> tuple[bytes, list[bytes]]:
    """What is whole of the tracker alone, and the notes that were stored with it."""
    if not data.startswith(_FRAMED_PREFIX):
        return data, []
    if not data.startswith(_FRAMED):
        version = data[:40].partition(b"\n")[0].decode(errors="replace")
        raise InputError(f"it has the format {version}, which needs a newer streamfit")
    changes, notes, position = list[bytes](), list[bytes](), len(_FRAMED)
    while position < len(data) or not changes:
        if (start := position + _FRAME.size) > len(data):
            raise InputError("the saved stream is damaged: it is cut short")
        _, change_length, note_length, checksum = _FRAME.unpack_from(data, position)
        position = (middle := start + change_length) + note_length
        changes.append(data[start:middle])
        notes.append(data[middle:position])
        if zlib.crc32(notes[-1]) != checksum:
            raise InputError("the saved stream is damaged: a part of it is missing or altered")
    return with_segments(changes[0], b"".join(changes[1:])), notes


def restored_from(data: bytes, settings: TrackerSettings | None) -> TrackerCore:
    """The tracker of what is whole. It goes on under these settings, or if None under its own."""
    data, _ = without_notes(data)
    if not data.startswith(_WITH_JOURNAL):
        return TrackerCore.restore(data, settings)
    try:
        head, _, rest = data.partition(b"\n")
        length = int(head.removeprefix(_WITH_JOURNAL))
        snapshot = rest[:length]
        inputs = read_journal(snapshot, rest[length:])
    except (*DAMAGE, struct.error) as error:
        raise InputError(f"the journal is damaged: {error}") from None
    return TrackerCore.restore(snapshot, settings, inputs)
