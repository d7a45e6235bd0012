"""Events in a snapshot: as gaps, and as times that are still in the clock stage."""

import numpy as np

from streamfit.clock.marks import MarkReader
from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, Form
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Codes, Document, Floats
from streamfit.tracking.snapshot.section import Section


def write_events(events: Events) -> Document:
    """Most records are of plain arrivals, so the other keys are written only where they apply."""
    stored: Document = {"gaps": events.gaps}
    if events.marks is not None:
        stored |= {"marks": events.marks, "labels": list(events.labels)}
        stored |= {"counted": events.form == "counts", "dead_time": events.dead_time}
    return stored


def read_events(stored: Section) -> Events:
    gaps = stored.array("gaps", np.float64, None)
    _check_gaps(stored, gaps)
    if not stored.has("marks"):
        return Events(gaps)
    labels = tuple(stored.list_of("labels", str))
    marks = _read_marks(stored, len(gaps) + 1, len(labels))
    form: Form = "counts" if stored.typed("counted", bool) else "times"
    return Events(gaps, marks, labels, form, stored.number("dead_time"))


def read_all_events(stored: Section, key: str) -> list[Events]:
    """A window has about a hundred parts, so plain ones are checked together."""
    if not (parts := stored.lone_vectors(key, "gaps")):
        return [read_events(part) for part in stored.sections(key)]
    _check_gaps(stored, np.concatenate(parts))
    return list(map(Events, parts))


def _check_gaps(stored: Section, gaps: Floats) -> None:
    stored.require(not ((gaps < 0) | (gaps == np.inf)).any(), "gaps", "finite and positive")


def write_stamps(stamps: Stamps) -> Document:
    return {"times": stamps.times, "marks": stamps.marks, "breaks": stamps.breaks}


def read_stamps(stored: Section, reader: MarkReader) -> Stamps:
    times = stored.array("times", np.int64, None)
    marks = _read_marks(stored, len(times), len(reader.labels)) if stored.has("marks") else None
    stored.require(not len(times) or (marks is not None) == reader.keeps_marks, "marks", "as the stream's")
    breaks = stored.array("breaks", np.bool_, len(times)) if stored.has("breaks") else None
    return Stamps(times, marks, breaks=breaks)


def _read_marks(stored: Section, count: int, labels: int) -> Codes:
    marks = stored.array("marks", np.int32, count)
    known = (marks >= 0) & ((marks < (labels or UNSEEN)) | (marks == UNSEEN))
    stored.require(known.all(), "marks", "within its range")
    return marks
