"""One stream's events as they arrived, before the clock stage has looked at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.events.arguments import as_array, encode_labels, finite_vector
from streamfit.events.marks import UNSEEN
from streamfit.events.work import check_work, or_unknown, work_vector
from streamfit.support.arrays import Codes, Flags, Floats, Integers
from streamfit.support.errors import InputError
from streamfit.support.state import require

NANOSECONDS = 1_000_000_000
# Signed 64-bit nanoseconds reach this many seconds either side of zero (the year 2262).
MAX_SECONDS = 9.2e9
NOT_SECONDS = f"times must be seconds within {MAX_SECONDS:g} of zero; pass datetime64 values for other units"

Field = Literal["mark", "state", "size", "count"]


@dataclass(frozen=True, eq=False)
class Stamps:
    """Times in integer nanoseconds, in arrival order, with each event's mark as a code into `labels`.

    The label "" is an event without a mark. `field` says what the source called its marks, and `breaks`
    is true for an event that starts a new segment. `work` is in seconds, and NaN where it is unknown.
    """

    times: Integers
    marks: Codes | None = None
    labels: tuple[str, ...] = ()
    field: Field = "mark"
    breaks: Flags | None = None
    work: Floats | None = None

    @classmethod
    def from_arrays(cls, times: ArrayLike, marks: ArrayLike | None = None) -> Self:
        """From seconds, or from `datetime64` or `timedelta64` values, which keep every nanosecond."""
        nanoseconds = to_nanoseconds(times)
        if marks is None:
            return cls(nanoseconds)
        codes, labels = encode_labels(marks)
        if len(codes) != len(nanoseconds):
            raise InputError(f"there are {len(nanoseconds)} times but {len(codes)} marks")
        return cls(nanoseconds, codes, labels)

    @classmethod
    def concatenate(cls, parts: Sequence["Stamps"]) -> "Stamps":
        if len(parts) == 1:
            return parts[0]
        joined = cls._joined(parts)
        if all(part.work is None for part in parts):
            return joined
        return replace(joined, work=np.concatenate([or_unknown(part.work, len(part)) for part in parts]))

    @classmethod
    def _joined(cls, parts: Sequence["Stamps"]) -> "Stamps":
        times = np.concatenate([part.times for part in parts] or [np.empty(0, dtype=np.int64)])
        if all(part.marks is None and part.breaks is None for part in parts):
            return times_alone(times)
        breaks = None
        if any(part.breaks is not None for part in parts):
            breaks = np.concatenate(
                [np.zeros(len(part), np.bool_) if part.breaks is None else part.breaks for part in parts]
            )
        marked = [part for part in parts if part.marks is not None]
        if not marked:
            return cls(times, breaks=breaks)
        if len(marked) == len(parts) and all(part.labels == parts[0].labels for part in parts):
            same = np.concatenate([part.marks for part in parts if part.marks is not None])
            return cls(times, same, parts[0].labels, parts[0].field, breaks)
        code_of: dict[str, int] = {}
        codes = []
        for part in parts:
            labels = ("",) if part.marks is None else part.labels
            table = np.array([code_of.setdefault(label, len(code_of)) for label in labels], dtype=np.int32)
            codes.append(np.repeat(table, len(part)) if part.marks is None else table[part.marks])
        return cls(times, np.concatenate(codes), tuple(code_of), marked[0].field, breaks)

    def check(self) -> None:
        shapes = {each.shape for each in (self.times, self.marks, self.breaks, self.work) if each is not None}
        require(len(shapes) == self.times.ndim == 1, "one mark and one flag for each time")
        if self.work is not None:
            check_work(self.work, len(self))

    def check_marks(self, labels: int) -> None:
        require(self.marks is None or are_in_range(self.marks, labels), "marks within their range")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Integers | Flags) -> "Stamps":
        if self.marks is None and self.breaks is None and self.work is None and self.field == "mark":
            return times_alone(self.times[rows])
        marks = None if self.marks is None else self.marks[rows]
        breaks = None if self.breaks is None else self.breaks[rows]
        work = None if self.work is None else self.work[rows]
        return Stamps(self.times[rows], marks, self.labels, self.field, breaks, work)

    def with_work(self, work: ArrayLike | None) -> Self:
        """The same events, with this work as a user gives it."""
        return self if work is None else replace(self, work=work_vector(work, len(self)))

    def broken_at(self, rows: Sequence[int] | Integers) -> Self:
        """The same events, with these ones also starting a new segment."""
        breaks = np.zeros(len(self), dtype=np.bool_) if self.breaks is None else self.breaks.copy()
        breaks[rows] = True
        return replace(self, breaks=breaks)


def are_in_range(marks: Codes, labels: int) -> bool:
    """Whether each is one of so many labels, or with none, a size or a count."""
    return bool(((marks >= 0) & ((marks < (labels or UNSEEN)) | (marks == UNSEEN))).all())


def times_alone(times: Integers) -> Stamps:
    """`Stamps(times)`, several times sooner: a parser makes one for each stream in each read."""
    stamps = object.__new__(Stamps)
    stamps.__dict__["times"] = times  # the other fields fall back on their defaults
    return stamps


def to_nanoseconds(times: ArrayLike) -> Integers:
    array = as_array("time", times)
    if array.dtype.kind in "mM" and array.ndim == 1:
        if np.isnat(array).any():
            raise InputError(f"time {np.isnat(array).argmax()} is not a time (NaT)")
        if (abs((array - np.zeros((), array.dtype)).astype("m8[s]").astype(np.int64)) > MAX_SECONDS).any():
            raise InputError("times must lie within the years 1678 to 2261")
        return array.astype(f"{array.dtype.kind}8[ns]").view(np.int64)
    seconds = finite_vector("time", array)
    if (abs(seconds) > MAX_SECONDS).any():
        raise InputError(NOT_SECONDS)
    whole = np.floor(seconds)
    nanoseconds = whole.astype(np.int64) * NANOSECONDS + np.rint((seconds - whole) * 1e9).astype(np.int64)
    return np.asarray(nanoseconds)


def gaps_between(stamps: Stamps) -> Floats:
    """Seconds from each ordered event to the next, NaN at breaks."""
    gaps = (stamps.times[1:] - stamps.times[:-1]).view(np.uint64) / 1e9
    if stamps.breaks is not None:
        gaps[stamps.breaks[1:]] = np.nan
    return gaps
