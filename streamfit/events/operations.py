"""What the layers do with whole records: cut, join, annotate and timestamp them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamfit.events.arguments import whole_numbers
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL, Marking
from streamfit.events.record import Events, unmarked, with_gaps
from streamfit.events.stamps import MAX_SECONDS, Field, Stamps, are_in_range
from streamfit.support.arrays import Flags
from streamfit.support.errors import InputError
from streamfit.support.state import require


def between(events: Events, first: int, last: int | None = None) -> Events:
    """The part made of gaps[first:last]."""
    if events.marks is None:
        return unmarked(events.gaps[first:last])
    first, last, _ = slice(first, last).indices(len(events.gaps))
    marks = events.marks[first : last + 1]
    return with_gaps(events, events.gaps[first:last], marks)


def joined(parts: Sequence[Events]) -> Events:
    """Consecutive parts, each starting at the last event of the one before, as one record."""
    if len(parts) == 1:
        return parts[0]
    last, gaps = parts[-1], np.concatenate([part.gaps for part in parts])
    if last.marks is None:
        return unmarked(gaps)
    earlier = [part.marks[:-1] for part in parts[:-1] if part.marks is not None]
    return with_gaps(last, gaps, np.concatenate([*earlier, last.marks]))


def detached(events: Events) -> Events:
    """The same events in arrays of their own, lest they keep alive a batch that they were cut from."""
    if events.marks is None:
        return events if events.gaps.base is None else unmarked(events.gaps.copy())
    return with_gaps(events, events.gaps.copy(), events.marks.copy())


def split(events: Events, edges: Sequence[int]) -> list[Events]:
    """The parts between these rows of the gaps, each `detached`."""
    gaps, marks = events.gaps, events.marks
    if marks is None:
        return [unmarked(gaps[first:last].copy()) for first, last in pairwise(edges)]
    return [
        with_gaps(events, gaps[first:last].copy(), marks[first : last + 1].copy())
        for first, last in pairwise(edges)
    ]


def check_parts(parts: Sequence[Events]) -> None:
    """Restored parts of one record. They are checked together, since a window has about a hundred."""
    if not parts:
        return
    forms = {
        (part.gaps.ndim, None if part.marks is None else part.marks.size - len(part.gaps)) for part in parts
    }
    require(forms in ({(1, None)}, {(1, 1)}), "parts of one form, with a mark for each event or for none")
    whole = joined(parts)
    require(not ((whole.gaps < 0) | (whole.gaps == np.inf)).any(), "gaps that are finite and positive")
    require(whole.marks is None or are_in_range(whole.marks, len(whole.labels)), "marks within their range")


def informative(events: Events) -> Flags:
    """Which gaps teach anything: not a break, nor an interval whose count is missing."""
    if events.form == "counts" and events.marks is not None:
        return np.asarray(events.observed & (events.marks[1:] != UNSEEN))
    return events.observed


def noting(events: Events, *notes: str) -> Events:
    return replace(events, notes=(*events.notes, *notes))


def with_labels_as_sizes(events: Events) -> Events:
    """A wire line's third field is read as a state until the kind says that it is a batch size."""
    assert events.marks is not None
    if UNSEEN in events.marks:
        raise InputError(f"{UNSEEN_LABEL!r} is not a batch size")
    sizes = whole_numbers("batch size", np.array(events.labels)[events.marks], 1)
    return replace(events, marks=sizes, labels=())


def stamps_of(events: Events) -> Stamps:
    """The events at whole nanoseconds, as a tracker takes them. A break lasts one nanosecond."""
    if abs(events.start_ns / 1e9 + np.nansum(events.gaps)) > MAX_SECONDS:
        raise InputError(f"the record ends after {MAX_SECONDS:g} s, the last time that can be held")
    observed = events.observed
    steps = np.rint(np.where(observed, events.gaps * 1e9, 1.0)).astype(np.int64)
    times = np.cumsum(np.concatenate([[events.start_ns], steps]))
    breaks = None if observed.all() else np.concatenate([[False], ~observed])
    if events.marks is None:
        return Stamps(times, breaks=breaks, work=events.work)
    distinct, codes = np.unique(events.marks, return_inverse=True)
    texts = tuple(
        UNSEEN_LABEL if mark == UNSEEN else events.labels[mark] if events.labels else str(mark)
        for mark in distinct.tolist()
    )
    field: Field = "state" if events.labels else "count" if events.form == "counts" else "size"
    return Stamps(times, codes.astype(np.int32), texts, field, breaks, events.work)


def marking_of(events: Events) -> Marking:
    if events.labels:
        return "state"
    return "none" if events.marks is None or events.form == "counts" else "size"
