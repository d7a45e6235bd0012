"""An ordered record of events: what the likelihood is computed on."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.events.arguments import (
    as_array,
    duration_vector,
    encode_states,
    finite_vector,
    interval_vector,
    refuse_gaps,
    segment_starts,
    whole_numbers,
)
from streamfit.events.marks import UNSEEN
from streamfit.events.stamps import MAX_SECONDS, NOT_SECONDS, to_nanoseconds
from streamfit.support.arrays import Codes, Flags, Floats
from streamfit.support.compiling import kernel
from streamfit.support.errors import InputError

Form = Literal["times", "counts", "samples"]


class Extent(NamedTuple):
    """Of a record's observed gaps."""

    steps: int
    elapsed: float
    shortest: float  # of those above zero; infinite if there is none


@dataclass(frozen=True, eq=False)
class Events:
    """A record of n + 1 events as the n gaps between them, in seconds. A NaN gap is a break in observation.

    `marks` has one entry for each event: an index into `labels` for the state entered, or else a batch
    size. In the form "counts" a gap is an interval and the mark that ends it is its count; in the form
    "samples" a mark is the state seen on a grid. A mark that was not seen is 2**31 - 1.
    Build one with the `from_` methods.

    >>> len(Events.from_times([0.0, 0.5, 0.7]))
    2
    """

    gaps: Floats
    marks: Codes | None = None
    labels: tuple[str, ...] = ()
    form: Form = "times"
    dead_time: float = 0.0  # once imposed: no dwell is shorter, and the likelihood allows for the missed ones
    start_ns: int = 0
    notes: tuple[str, ...] = ()

    @classmethod
    def from_times(
        cls, times: ArrayLike, states: ArrayLike | None = None, sizes: ArrayLike | None = None
    ) -> Self:
        """From event times (seconds or `datetime64`), with the state entered or the batch size of each."""
        array = as_array("time", times)
        exact = array.dtype.kind in "mM"
        values = to_nanoseconds(array) if exact else finite_vector("time", array)
        if states is not None and sizes is not None:
            raise InputError("events have states or batch sizes, not both")
        marks, labels = (None, ()) if states is None else encode_states(states)
        if sizes is not None:
            marks = whole_numbers("batch size", sizes, 1)
        if marks is not None and len(marks) != len(values):
            raise InputError(f"there are {len(values)} times but {len(marks)} marks")
        if not len(values):
            return cls(np.empty(0))
        notes: tuple[str, ...] = ()
        if backwards := np.count_nonzero(values[1:] < values[:-1]):
            refuse_gaps(values / (1e9 if exact else 1.0))
            order = np.argsort(values, kind="stable")
            values, marks = values[order], None if marks is None else marks[order]
            notes = (f"the times were out of order at {backwards:,} place(s), and have been sorted",)
        if not exact and abs(values[0]) > MAX_SECONDS:
            raise InputError(NOT_SECONDS)
        gaps = np.diff(values).view(np.uint64) / 1e9 if exact else np.diff(values).astype(np.float64)
        start = int(values[0]) if exact else round(float(values[0]) * 1e9)
        return cls(gaps, marks, labels, start_ns=start, notes=notes)

    @classmethod
    def from_gaps(
        cls, gaps: ArrayLike, sizes: ArrayLike | None = None, segments: ArrayLike | None = None
    ) -> Self:
        """From the gaps between events, with the size of the batch that ends each.

        `segments` has one value for each gap; where it changes, an independent record starts.
        """
        lengths = duration_vector("gap", gaps)
        cuts = segment_starts(segments, len(lengths))
        marks = None
        if sizes is not None:
            marks = whole_numbers("batch size", sizes, 1)
            if len(marks) != len(lengths):
                raise InputError(f"there are {len(lengths)} gaps but {len(marks)} batch sizes")
            marks = np.insert(marks, [0, *cuts], 1)
        return cls(np.insert(lengths, cuts, np.nan), marks)

    @classmethod
    def from_dwells(cls, states: ArrayLike, durations: ArrayLike, segments: ArrayLike | None = None) -> Self:
        """From each dwell's state and duration. A segment's last dwell counts as complete."""
        lengths = duration_vector("dwell", durations)
        marks, labels = encode_states(states)
        if len(marks) != len(lengths):
            raise InputError(f"there are {len(lengths)} durations but {len(marks)} states")
        cuts = segment_starts(segments, len(lengths))
        marks = np.insert(marks, [*cuts, len(marks)], UNSEEN)
        return cls(np.insert(lengths, cuts, np.nan), marks, labels)

    @classmethod
    def from_counts(cls, counts: ArrayLike, intervals: ArrayLike, segments: ArrayLike | None = None) -> Self:
        """From the count in each interval, NaN where it is missing, and one length or one for each."""
        try:
            numbers = np.atleast_1d(np.ma.asarray(counts, dtype=np.float64).filled(np.nan))
        except (TypeError, ValueError):
            raise InputError("counts must be numbers") from None
        missing = np.isnan(numbers)
        marks = whole_numbers("count", np.where(missing, 0.0, numbers), 0)
        if missing.all():
            raise InputError("no interval has a count")
        marks[missing] = UNSEEN
        lengths = interval_vector(intervals, len(marks))
        cuts = segment_starts(segments, len(marks))
        return cls(np.insert(lengths, cuts, np.nan), np.insert(marks, [0, *cuts], UNSEEN), form="counts")

    @classmethod
    def from_samples(
        cls, states: ArrayLike, interval: float | str, segments: ArrayLike | None = None
    ) -> Self:
        """From the state seen every `interval` seconds. The gap between two segments is a break."""
        marks, labels = encode_states(states)
        if not len(marks):
            raise InputError("there are no samples")
        gaps = interval_vector(interval, len(marks) - 1)
        gaps[[cut - 1 for cut in segment_starts(segments, len(marks))]] = np.nan
        return cls(gaps, marks, labels, "samples")

    def __len__(self) -> int:
        """The number of observed gaps."""
        return extent_of(self).steps

    @property
    def times(self) -> Floats:
        """Each event's time in seconds. A break takes no time."""
        return np.asarray(self.start_ns / 1e9 + np.append(0.0, np.nancumsum(self.gaps)))

    @property
    def observed(self) -> Flags:
        """For each gap, whether it was observed."""
        return np.asarray(self.gaps == self.gaps)


def extent_of(events: Events) -> Extent:
    # Cached by hand, since `cached_property` takes a lock and this is asked for several times a block.
    if (known := events.__dict__.get("_extent")) is None:
        known = events.__dict__["_extent"] = Extent(*_measure(np.ascontiguousarray(events.gaps)))
    return known


@kernel
def _measure(gaps: Floats) -> tuple[int, float, float]:
    steps, elapsed, shortest = 0, 0.0, np.inf
    for gap in gaps:
        steps += gap >= 0
        if gap > 0:
            elapsed, shortest = elapsed + gap, min(shortest, gap)
    return steps, elapsed, shortest
