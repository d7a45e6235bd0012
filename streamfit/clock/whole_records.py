"""The clock stage for a record that is all there, as `fit` and `score` have it. Counts become notes."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamfit.clock.cleaning import Cleaner
from streamfit.clock.dead_time import doubt_of_grid
from streamfit.clock.marks import UNREADABLE, MarkReader
from streamfit.clock.notices import sentences
from streamfit.clock.ordering.whole import in_order
from streamfit.clock.ties.spreading import Releases
from streamfit.events.operations import noting
from streamfit.events.record import Events, with_own_clock
from streamfit.events.stamps import Stamps, gaps_between
from streamfit.support.arrays import Integers
from streamfit.support.errors import InputError


def order_record(stamps: Stamps, clock_faults: bool = True) -> Events:
    """A whole file's events as an ordered record, with a note of everything that was moved or left out."""
    if not len(stamps):
        return Events(np.empty(0))
    tally: Counter[str] = Counter()
    stamps, reader = _with_numbered_marks(stamps, tally)
    backward = stamps.times[1:] < stamps.times[:-1]
    depth = float(np.max(stamps.times[:-1][backward] / 1e9 - stamps.times[1:][backward] / 1e9, initial=0))
    if depth or backward.any():
        stamps = in_order(stamps, clock_faults, tally)
    notes = tuple(sentences(tally, None, depth))
    record = Events(
        gaps_between(stamps), stamps.marks, tuple(reader.labels), reader.form, notes=notes, work=stamps.work
    )
    return with_own_clock(record, int(stamps.times[0]))


def record_of_times(times: ArrayLike) -> Events:
    """An array's events. If in order they keep their precision; if not, they are treated as a file's."""
    record = Events.from_times(times)
    return order_record(Stamps.from_arrays(times)) if record.notes else record


def clean_record(events: Events, cleaner: Cleaner) -> Events:
    """A whole record cleaned, with a note of each change."""
    return clean_with_rows(events, cleaner)[0]


def clean_with_rows(events: Events, cleaner: Cleaner) -> tuple[Events, Integers | None]:
    """`clean_record`, and the rows of the events that it kept, if not all."""
    kept, events = None, events if events.work is None else replace(events, work=None)
    tally: Counter[str] = Counter()
    if events.form == "times" and cleaner.marking == "none" and events.marks is not None:
        tally["ignored_mark"] = len(events.marks)
        events = replace(events, marks=None, labels=())
    elif events.form == "times" and cleaner.marking == "size" and events.marks is None:
        events = replace(events, marks=np.ones(len(events.gaps) + 1, dtype=np.int32))
    doubts = doubt_of_grid(events.gaps, cleaner.dead_time) if cleaner.dead_time else []
    if len(events.gaps):
        events, kept, *_ = cleaner.clean(events, Releases([len(events.gaps)], [np.inf]), tally)
        events = next(cleaner.cut_outages(events, [len(events.gaps)], list, tally))[0]
    return noting(events, *sentences(tally, cleaner.tick, longest=cleaner.longest_outage), *doubts), kept


def _with_numbered_marks(stamps: Stamps, tally: Counter[str]) -> tuple[Stamps, MarkReader]:
    if stamps.marks is None or not any(stamps.labels):
        return replace(stamps, marks=None, labels=()), MarkReader("none")
    reader = MarkReader.for_field(stamps.field, None)
    numbered = reader.read(stamps, tally)
    if numbered.marks is not None and UNREADABLE in numbered.marks:
        row = int(np.argmax(numbered.marks == UNREADABLE))
        text = stamps.labels[stamps.marks[row]]
        if reader.labels and text:
            raise InputError(
                f"event {row + 1} has the state {text!r}, one more than the {len(reader.labels)} allowed"
            )
        raise InputError(f"event {row + 1} has no usable {stamps.field}: {text!r}")
    return numbered, reader
