"""An ordered record of events: what the likelihood is computed on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.errors import InputError
from streamfit.model.arrays import Codes, Flags, Floats
from streamfit.model.compiling import kernel
from streamfit.model.document import UNSEEN_LABEL
from streamfit.model.stamps import MAX_SECONDS, Field, Stamps, encode_labels, finite_vector, to_nanoseconds

# The mark of an event whose state or count was not observed. No label or count reaches it.
UNSEEN = int(np.iinfo(np.int32).max)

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
    "samples" a mark is the state seen on a grid. Build one with the `from_` methods.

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
        array = np.atleast_1d(np.asarray(times))
        exact = array.dtype.kind in "mM"
        values = to_nanoseconds(array) if exact else finite_vector("time", array)
        if states is not None and sizes is not None:
            raise InputError("events have states or batch sizes, not both")
        marks, labels = (None, ()) if states is None else _encode_states(states)
        if sizes is not None:
            marks = _whole_numbers("batch size", sizes, 1)
        if marks is not None and len(marks) != len(values):
            raise InputError(f"there are {len(values)} times but {len(marks)} marks")
        if not len(values):
            return cls(np.empty(0))
        notes: tuple[str, ...] = ()
        if backwards := np.count_nonzero(values[1:] < values[:-1]):
            order = np.argsort(values, kind="stable")
            values, marks = values[order], None if marks is None else marks[order]
            notes = (f"{backwards:,} times were out of order and have been sorted",)
        gaps = np.diff(values) / (1e9 if exact else 1.0)
        start = int(values[0]) if exact else round(float(values[0]) * 1e9)
        return cls(gaps, marks, labels, start_ns=start, notes=notes)

    @classmethod
    def from_gaps(
        cls, gaps: ArrayLike, sizes: ArrayLike | None = None, segments: ArrayLike | None = None
    ) -> Self:
        """From the gaps between events, with the size of the batch that ends each.

        `segments` has one value for each gap; where it changes, an independent record starts.
        """
        lengths = _durations("gap", gaps)
        cuts = _segment_starts(segments, len(lengths))
        marks = None
        if sizes is not None:
            marks = _whole_numbers("batch size", sizes, 1)
            if len(marks) != len(lengths):
                raise InputError(f"there are {len(lengths)} gaps but {len(marks)} batch sizes")
            marks = np.insert(marks, [0, *cuts], 1)
        return cls(np.insert(lengths, cuts, np.nan), marks)

    @classmethod
    def from_dwells(cls, states: ArrayLike, durations: ArrayLike, segments: ArrayLike | None = None) -> Self:
        """From each dwell's state and duration. A segment's last dwell counts as complete."""
        lengths = _durations("dwell", durations)
        marks, labels = _encode_states(states)
        if len(marks) != len(lengths):
            raise InputError(f"there are {len(lengths)} durations but {len(marks)} states")
        cuts = _segment_starts(segments, len(lengths))
        marks = np.insert(marks, [*cuts, len(marks)], UNSEEN)
        return cls(np.insert(lengths, cuts, np.nan), marks, labels)

    @classmethod
    def from_counts(cls, counts: ArrayLike, intervals: ArrayLike, segments: ArrayLike | None = None) -> Self:
        """From the count in each interval, NaN where it is missing, and one length or one for each."""
        try:
            numbers = np.atleast_1d(np.asarray(counts, dtype=np.float64))
        except (TypeError, ValueError):
            raise InputError("counts must be numbers") from None
        missing = np.isnan(numbers)
        marks = _whole_numbers("count", np.where(missing, 0.0, numbers), 0)
        if missing.all():
            raise InputError("no interval has a count")
        marks[missing] = UNSEEN
        lengths = _intervals(intervals, len(marks))
        cuts = _segment_starts(segments, len(marks))
        return cls(np.insert(lengths, cuts, np.nan), np.insert(marks, [0, *cuts], UNSEEN), form="counts")

    @classmethod
    def from_samples(cls, states: ArrayLike, interval: float, segments: ArrayLike | None = None) -> Self:
        """From the state seen every `interval` seconds. The gap between two segments is a break."""
        marks, labels = _encode_states(states)
        if not len(marks):
            raise InputError("there are no samples")
        gaps = _intervals(interval, len(marks) - 1)
        gaps[[cut - 1 for cut in _segment_starts(segments, len(marks))]] = np.nan
        return cls(gaps, marks, labels, "samples")

    def __len__(self) -> int:
        """The number of observed gaps."""
        return self._extent.steps

    @property
    def _extent(self) -> "Extent":
        # Kept by hand, since `cached_property` takes a lock and this is asked for several times a block.
        if (known := self.__dict__.get("_measured")) is None:
            known = self.__dict__["_measured"] = Extent(*_measure(np.ascontiguousarray(self.gaps)))
        return known

    @property
    def observed(self) -> Flags:
        """For each gap, whether it was observed."""
        return np.asarray(self.gaps == self.gaps)

    def _between(self, first: int, last: int | None = None) -> Self:
        """The part made of gaps[first:last]."""
        first, last, _ = slice(first, last).indices(len(self.gaps))
        marks = None if self.marks is None else self.marks[first : last + 1]
        return type(self)(self.gaps[first:last], marks, self.labels, self.form, self.dead_time)

    @classmethod
    def _joined(cls, parts: Sequence["Events"]) -> "Events":
        """Consecutive parts, each starting at the last event of the one before, as one record."""
        if len(parts) == 1:
            return parts[0]
        last, marks = parts[-1], None
        if last.marks is not None:
            marks = np.concatenate(
                [*(part.marks[:-1] for part in parts[:-1] if part.marks is not None), last.marks]
            )
        return cls(
            np.concatenate([part.gaps for part in parts]), marks, last.labels, last.form, last.dead_time
        )

    def _with_labels_as_sizes(self) -> Self:
        """A wire line's third field is read as a state until the kind says that it is a batch size."""
        assert self.marks is not None
        if UNSEEN in self.marks:
            raise InputError(f"{UNSEEN_LABEL!r} is not a batch size")
        return replace(
            self, marks=_whole_numbers("batch size", np.array(self.labels)[self.marks], 1), labels=()
        )

    def _noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def to_stamps(self) -> Stamps:
        """The events at whole nanoseconds, as a tracker takes them. A break lasts one nanosecond."""
        if abs(self.start_ns / 1e9 + np.nansum(self.gaps)) > MAX_SECONDS:
            raise InputError(f"the record ends after {MAX_SECONDS:g} s, the last time that can be held")
        observed = self.observed
        steps = np.rint(np.where(observed, self.gaps * 1e9, 1.0)).astype(np.int64)
        times = np.cumsum(np.concatenate([[self.start_ns], steps]))
        breaks = None if observed.all() else np.concatenate([[False], ~observed])
        if self.marks is None:
            return Stamps(times, breaks=breaks)
        distinct, codes = np.unique(self.marks, return_inverse=True)
        texts = tuple(
            UNSEEN_LABEL if mark == UNSEEN else self.labels[mark] if self.labels else str(mark)
            for mark in distinct.tolist()
        )
        field: Field = "state" if self.labels else "count" if self.form == "counts" else "size"
        return Stamps(times, codes.astype(np.int32), texts, field, breaks)


@kernel
def _measure(gaps: Floats) -> tuple[int, float, float]:
    steps, elapsed, shortest = 0, 0.0, np.inf
    for gap in gaps:
        steps += gap >= 0
        if gap > 0:
            elapsed, shortest = elapsed + gap, min(shortest, gap)
    return steps, elapsed, shortest


def _durations(name: str, values: ArrayLike) -> Floats:
    lengths = finite_vector(name, values)
    if (lengths < 0).any():
        raise InputError(f"{name} {(lengths < 0).argmax()} is negative")
    return lengths


def _intervals(values: ArrayLike, rows: int) -> Floats:
    lengths = finite_vector("interval", np.atleast_1d(values))
    if (lengths <= 0).any():
        raise InputError(f"interval {(lengths <= 0).argmax()} is not positive")
    if len(lengths) not in (1, rows):
        raise InputError(f"there are {rows} rows but {len(lengths)} intervals")
    return np.broadcast_to(lengths, rows).copy()


def _whole_numbers(name: str, values: ArrayLike, least: int) -> Codes:
    numbers = finite_vector(name, values)
    bad = (numbers != np.rint(numbers)) | (numbers < least) | (numbers >= UNSEEN)
    if bad.any():
        raise InputError(f"{name} {bad.argmax()} is {numbers[bad][0]:g}, not a whole number from {least} up")
    return numbers.astype(np.int32)


def _encode_states(states: ArrayLike) -> tuple[Codes, tuple[str, ...]]:
    codes, texts = encode_labels(states)
    if "" in texts:
        raise InputError(f"event {(codes == texts.index('')).argmax()} has no state")
    labels = tuple(text for text in texts if text != UNSEEN_LABEL)
    table = np.array([UNSEEN if text == UNSEEN_LABEL else labels.index(text) for text in texts], np.int32)
    return table[codes], labels


def _segment_starts(segments: ArrayLike | None, rows: int) -> list[int]:
    if segments is None:
        return []
    names = np.ravel(np.asarray(segments))
    if len(names) != rows:
        raise InputError(f"there are {rows} rows but {len(names)} segment values")
    return [int(row) + 1 for row in np.flatnonzero(names[1:] != names[:-1])]
