"""What is stored of a tracker at a checkpoint, and the tracker that comes back from it.

A change is either whole, and replaces what was stored, or a journal segment, which is added to it. What is
whole is a snapshot, or else the line `streamfit.journal/1 LENGTH`, a snapshot that long, and its segments.
"""

import struct
import time

from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.snapshot.journal import SEGMENT_START, Journal, read_journal
from streamfit.tracking.snapshot.layout import DAMAGE

_WITH_JOURNAL = b"streamfit.journal/1 "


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
    if not segments or earlier.startswith((SEGMENT_START, _WITH_JOURNAL)):
        return earlier + segments
    return b"%b%d\n%b%b" % (_WITH_JOURNAL, len(earlier), earlier, segments)


def restored_from(data: bytes, settings: TrackerSettings | None) -> TrackerCore:
    """The tracker of what is whole. It goes on under these settings, or if None under its own."""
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
