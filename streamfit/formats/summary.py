"""What was read, in the words that open a command's readable output."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, has_own_clock
from streamfit.events.stamps import NANOSECONDS, Stamps

# Earlier times, about three years from zero, count from some start of their own and are not dates.
_EARLIEST_DATE = 10**8 * NANOSECONDS
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass
class Summary:
    """Filled in by a reader as it goes. Times are nanoseconds, and None where the file holds durations."""

    count: int = 0
    noun: str = "events"
    first: int | None = None
    last: int | None = None
    seconds: float = 0.0
    field: str | None = None
    files: int = 1

    def add(self, stamps: Stamps) -> None:
        if len(stamps):
            first, last = int(stamps.times.min()), int(stamps.times.max())
            self.first = first if self.first is None else min(self.first, first)
            self.last = last if self.last is None else max(self.last, last)
            self.count, self.seconds = self.count + len(stamps), (self.last - self.first) / NANOSECONDS
            if stamps.field == "count":
                self.noun = "counts"

    def describe(self, record: Events, values: str) -> None:
        """Of a whole record. A break takes no time."""
        self.seconds = float(np.nansum(record.gaps))
        self.count = len(record.gaps) + 1 if has_own_clock(record) or len(record.gaps) else 0
        if record.form == "counts" and record.marks is not None:
            counts = record.marks[1:][record.observed & (record.marks[1:] != UNSEEN)]
            self.count, self.noun = int(counts.sum(dtype=np.int64)), f"events in {len(counts):,} intervals"
        elif values in ("gaps", "dwells", "samples"):
            self.count, self.noun = self.count if values == "samples" else len(record), values
        if has_own_clock(record) and record.observed.all():
            self.first, self.last = record.start_ns, record.start_ns + round(self.seconds * NANOSECONDS)
        elif not has_own_clock(record):
            self.first = self.last = None

    def opening(self) -> str:
        """What is known once the first batch is read."""
        start = "" if self.first is None else f", starting at {_moment(self.first)}"
        return f"Reading {self.noun}{self._origin()}{start}"

    def totals(self) -> str:
        span = f"over {_length(self.seconds)}"
        if self.first is not None and self.last is not None:
            span = f"from {_moment(self.first)} to {_moment(self.last)} ({_length(self.seconds)})"
        return f"Read {self.count:,} {self.noun} {span}{self._origin(',')}"

    def _origin(self, separator: str = "") -> str:
        files = f" in {self.files:,} files" if self.files > 1 else ""
        return f"{separator} from {self.field}{files}" if self.field else files


def _moment(time: int) -> str:
    if time < _EARLIEST_DATE:
        return f"{time / NANOSECONDS:,.3f}".rstrip("0").rstrip(".") + " s"
    moment = _EPOCH + timedelta(microseconds=(time + 500) // 1000)
    return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3].removesuffix(".000") + " UTC"


def _length(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f}".removesuffix(".0") + f" {unit}"
    return f"{seconds:.3g} s"
