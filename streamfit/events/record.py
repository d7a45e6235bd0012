"""An ordered record of events: what the likelihood is computed on."""

from dataclasses import dataclass, replace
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
# The fields that every part of a record shares.
_SORT = ("labels", "form", "dead_time", "resolution", "_bursts", "_in_sweeps")


class Extent(NamedTuple):
    """The number, total length and shortest of a record's observed gaps."""

    steps: int
    elapsed: float
    shortest: float  # of those above zero; infinite if there is none


class Bursts(NamedTuple):
    """How a record was cut: each segment lies between two shut times longer than the critical time."""

    critical_time: float
    shut_state: str


@dataclass(frozen=True, eq=False)
class Events:
    """A record of n + 1 events as the n gaps between them. `len` gives the number of observed gaps.

    Build one with the `from_` methods, which raise `InputError` for invalid input, or with `read_events`.

    Attributes:
        gaps: In seconds. A NaN is a break in observation, between two independent segments.
        marks: None, or for each event the state entered (an index into `labels`) or else its batch size.
            A mark that was not seen is 2**31 - 1.
        labels: The distinct states, as text.
        form: "times" for timed events. In "counts" a gap is an interval, and the mark that ends it is its
            count. In "samples" a mark is the state seen on a grid.
        dead_time: In seconds, once imposed: no dwell is shorter, and the likelihood allows for missed ones.
        start_ns: The first event's time in nanoseconds.
        notes: What was done to the input, such as sorting it.
        resolution: The sampling interval in seconds, if the file gives it. `fit` and `score` use it in place
            of `resolution="auto"`.
        work: None, or each event's service time in seconds as `read_events` found it; NaN where unknown.

    >>> from streamfit import Events
    >>> events = Events.from_times([0.0, 0.5, 0.75])
    >>> len(events), events.gaps.tolist()
    (2, [0.5, 0.25])
    """

    gaps: Floats
    marks: Codes | None = None
    labels: tuple[str, ...] = ()
    form: Form = "times"
    dead_time: float = 0.0
    start_ns: int = 0
    notes: tuple[str, ...] = ()
    resolution: float = 0.0
    _is_timed: bool = False  # whether its times were given, even if they start at zero
    _bursts: Bursts | None = None  # set if the likelihood is to allow for the cut
    _in_sweeps: bool = False  # whether segments begin and end at set times, in the middle of a dwell
    work: Floats | None = None

    @classmethod
    def from_times(
        cls, times: ArrayLike, states: ArrayLike | None = None, sizes: ArrayLike | None = None
    ) -> Self:
        """From the time of each event.

        Args:
            times: Seconds, `datetime64` or `datetime`. Times out of order are sorted, with a note.
            states: The state that each event enters, as text or numbers.
            sizes: The batch size of each event, 1 or more. Give states or sizes, not both.

        >>> from streamfit import Events
        >>> events = Events.from_times([10.0, 10.5, 12.0], states=["up", "down", "up"])
        >>> events.gaps.tolist(), [events.labels[mark] for mark in events.marks]
        ([0.5, 1.5], ['up', 'down', 'up'])
        """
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
        return cls(gaps, marks, labels, start_ns=start, notes=notes, _is_timed=True)

    @classmethod
    def from_gaps(
        cls, gaps: ArrayLike, sizes: ArrayLike | None = None, segments: ArrayLike | None = None
    ) -> Self:
        """From the gaps between events.

        Args:
            gaps: Seconds or `timedelta64`, none negative.
            sizes: The size of the batch that ends each gap, 1 or more.
            segments: One value for each gap. Where it changes, an independent record starts.

        >>> from streamfit import Events
        >>> Events.from_gaps([0.5, 0.25, 2.0], segments=["mon", "mon", "tue"]).gaps.tolist()
        [0.5, 0.25, nan, 2.0]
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
        """From each dwell's state and duration. See `last_dwell` for how a segment ends.

        Args:
            states: The state of each dwell, as text or numbers.
            durations: Seconds or `timedelta64`, none negative.
            segments: One value for each dwell. Where it changes, an independent record starts.

        >>> from streamfit import Events
        >>> events = Events.from_dwells(["open", "shut", "open"], [0.002, 0.015, 0.001])
        >>> len(events), events.labels
        (3, ('open', 'shut'))
        """
        lengths = duration_vector("dwell", durations)
        marks, labels = encode_states(states)
        if len(marks) != len(lengths):
            raise InputError(f"there are {len(lengths)} durations but {len(marks)} states")
        cuts = segment_starts(segments, len(lengths))
        marks = np.insert(marks, [*cuts, len(marks)], UNSEEN)
        return cls(np.insert(lengths, cuts, np.nan), marks, labels)

    @classmethod
    def from_counts(cls, counts: ArrayLike, intervals: ArrayLike, segments: ArrayLike | None = None) -> Self:
        """From the number of events in each interval.

        Args:
            counts: Whole numbers from 0 up, and NaN where a count is missing.
            intervals: One length for all intervals, in seconds or as text such as "5s"; or one for each.
            segments: One value for each interval. Where it changes, an independent record starts.

        >>> from streamfit import Events
        >>> events = Events.from_counts([12, 0, float("nan"), 7], "5s")
        >>> events.form, events.gaps.tolist()
        ('counts', [5.0, 5.0, 5.0, 5.0])
        """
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
        """From the state seen at regular times.

        Args:
            states: The state at each sample, as text or numbers.
            interval: The time between samples, in seconds or as text such as "1ms".
            segments: One value for each sample. Where it changes, an independent record starts.

        >>> from streamfit import Events
        >>> events = Events.from_samples([0, 0, 1, 0], "1ms")
        >>> events.form, events.gaps.tolist()
        ('samples', [0.001, 0.001, 0.001])
        """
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


def unmarked(gaps: Floats) -> Events:
    """`Events(gaps)`, several times sooner: a tracker makes a handful for each block."""
    events = object.__new__(Events)
    events.__dict__["gaps"] = gaps  # the other fields fall back on their defaults
    return events


def with_gaps(events: Events, gaps: Floats, marks: Codes) -> Events:
    """Other events of the same sort, with no start time or notes."""
    part = unmarked(gaps)
    part.__dict__.update({name: getattr(events, name) for name in _SORT}, marks=marks)
    return part


def with_own_clock(events: Events, start_ns: int) -> Events:
    return replace(events, start_ns=start_ns, _is_timed=True)


def has_own_clock(events: Events) -> bool:
    """False for a record made of lengths of time, which starts at zero only for want of a better time."""
    return events._is_timed or events.start_ns != 0


def as_bursts(events: Events, bursts: Bursts | None) -> Events:
    return events if bursts == events._bursts else replace(events, _bursts=bursts)


def bursts_of(events: Events) -> Bursts | None:
    return events._bursts


def as_sweeps(events: Events) -> Events:
    return replace(events, _in_sweeps=True)


def is_in_sweeps(events: Events) -> bool:
    return events._in_sweeps


def extent_of(events: Events) -> Extent:
    # Cached by hand, since `cached_property` takes a lock and a tracker calls this often.
    if (known := events.__dict__.get("_extent")) is None:
        known = events.__dict__["_extent"] = Extent(*measure_gaps(np.ascontiguousarray(events.gaps)))
    return known


@kernel
def measure_gaps(gaps: Floats) -> tuple[int, float, float]:
    """The fields of `Extent`."""
    steps, elapsed, shortest = 0, 0.0, np.inf
    for gap in gaps:
        steps += gap >= 0
        if gap > 0:
            elapsed, shortest = elapsed + gap, min(shortest, gap)
    return steps, elapsed, shortest
