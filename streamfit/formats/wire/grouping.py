"""Sorting the events of interleaved streams into one batch a stream, with no Python for each event."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, get_args

import numpy as np

from streamfit.events.stamps import Field, Stamps, times_alone
from streamfit.support.arrays import Codes, Flags, Floats, Integers
from streamfit.support.compiling import kernel

FIELDS: tuple[Field, ...] = get_args(Field)


class Rows(NamedTuple):
    """Events in arrival order. Streams and marks index a list of names whose first is ""."""

    times: Integers
    streams: Codes
    marks: Codes
    fields: Codes  # indices into FIELDS
    breaks: Flags
    work: Floats | None = None


def group_by_stream(rows: Rows, names: Sequence[str]) -> list[tuple[str, Stamps]]:
    """One batch for each stream, and a further one wherever its marks change their field."""
    count = len(rows.times)
    order, marks = np.empty(count, np.int64), np.empty(count, np.int32)
    used_marks, runs = np.empty(count, np.int32), np.empty((count + 1, 4), np.int64)
    next_place, mark_slots = np.zeros(len(names) + 1, np.int64), np.full(len(names), -1, np.int64)
    found = _group(
        rows.streams, rows.marks, rows.fields, next_place, mark_slots, order, marks, used_marks, runs
    )
    edges = runs[: found + 1].tolist()
    times, breaks = rows.times[order], rows.breaks[order] if rows.breaks.any() else None
    texts = [names[code] for code in used_marks[: edges[-1][1]].tolist()]
    work = None if rows.work is None or np.isnan(rows.work).all() else rows.work[order]
    if breaks is None and work is None and not any(texts):
        return [
            (names[run[2]], times_alone(times[run[0] : after[0]].copy())) for run, after in pairwise(edges)
        ]
    batches = []
    for (start, first, stream, field), (end, last, _, _) in pairwise(edges):
        labels = tuple(texts[first:last])
        own_breaks = breaks[start:end].copy() if breaks is not None and breaks[start:end].any() else None
        own_work = None if work is None or np.isnan(work[start:end]).all() else work[start:end].copy()
        # Copies, so that a slow stream's few queued events do not keep everyone's arrays alive.
        if labels == ("",):
            stamps = Stamps(times[start:end].copy(), breaks=own_breaks, work=own_work)
        else:
            stamps = Stamps(
                times[start:end].copy(), marks[start:end].copy(), labels, FIELDS[field], own_breaks, own_work
            )
        batches.append((names[stream], stamps))
    return batches


@kernel
def _group(
    streams: Codes,
    marks: Codes,
    fields: Codes,
    next_place: Integers,
    mark_slots: Integers,
    order: Integers,
    local_marks: Codes,
    used_marks: Codes,
    runs: Integers,
) -> int:
    """Sort the rows by stream into `order`, split them into runs, and return the number of runs.

    A run is consecutive rows of one stream and one field. Each row of `runs` has a run's start in `order`,
    its start in `used_marks`, its stream and its field. `used_marks` lists each run's distinct marks, and
    `local_marks` numbers them from zero within the run. `next_place` is the counting sort's work array, and
    `mark_slots` has the place where each mark was last put in `used_marks`.
    """
    for stream in streams:
        next_place[stream + 1] += 1
    for name in range(1, len(next_place)):
        next_place[name] += next_place[name - 1]
    for row in range(len(streams)):
        order[next_place[streams[row]]] = row
        next_place[streams[row]] += 1
    run, labels = -1, 0
    for place in range(len(order)):
        row = order[place]
        if run < 0 or streams[row] != runs[run, 2] or fields[row] != runs[run, 3]:
            run += 1
            runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3] = place, labels, streams[row], fields[row]
        if mark_slots[marks[row]] < runs[run, 1]:
            mark_slots[marks[row]], used_marks[labels] = labels, marks[row]
            labels += 1
        local_marks[place] = mark_slots[marks[row]] - runs[run, 1]
    runs[run + 1, 0], runs[run + 1, 1] = len(order), labels
    return run + 1
