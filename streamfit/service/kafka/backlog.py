"""How much traffic the unread records of a partition hold."""

import time
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

from streamfit.events.stamps import NANOSECONDS, Stamps


def unread_seconds(records: Sequence[Any], streams: Iterable[list[Stamps]], unread: int) -> float:
    """From the records just read, each stream's events in them, and the number of records that follow.

    A backlog that built up shows in the records' age. One that was written all at once does not, so the
    records that follow are also taken to span as much event time each as these did.
    """
    if unread <= 0:
        return 0.0
    spans = [_span(Stamps.concatenate(parts)) for parts in streams]
    read = records[-1].offset - records[0].offset + 1
    return float(max(age_of(records[-1].timestamp), median(spans or [0.0]) * unread / read))


def age_of(timestamp: int | None) -> float:
    """In seconds, of a record's timestamp in milliseconds."""
    return max(time.time() - timestamp / 1000, 0.0) if timestamp and timestamp > 0 else 0.0


def _span(stamps: Stamps) -> float:
    """Twice the span of the middle half, which a few wild stamps do not move."""
    times, quarter = stamps.times, len(stamps) // 4
    return 2 * float(times.item(-1 - quarter) - times.item(quarter)) / NANOSECONDS if quarter else 0.0
