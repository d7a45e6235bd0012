"""How much traffic a stream's lines stand for, so that it can be drawn against the forecast."""

from collections import Counter

from streamfit.clock.marks import UNREADABLE, MarkReader
from streamfit.events.marks import UNSEEN
from streamfit.events.stamps import Stamps
from streamfit.tracking.settings import TrackerSettings, given_kind


def arrivals_in(stamps: Stamps, settings: TrackerSettings) -> int:
    """One for each event, or its count or batch size where it has one."""
    field = "count" if settings.values == "counts" else stamps.field
    if stamps.marks is None:
        return 0 if field == "count" else len(stamps)
    kind = given_kind(settings)
    reader = MarkReader.for_field(field, kind.marking if kind else None)
    if reader.marking == "state" or not reader.keeps_marks:
        return len(stamps)
    sizes = reader.read(stamps, Counter()).marks
    assert sizes is not None
    return int(sizes[(sizes != UNREADABLE) & (sizes != UNSEEN)].sum())
