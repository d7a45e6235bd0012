"""Laying gaps and dwells end to end, from time zero, as the events that a tracker takes."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamfit.events.arguments import encode_labels
from streamfit.events.marks import UNSEEN_LABEL
from streamfit.events.stamps import MAX_SECONDS, Field, Stamps
from streamfit.formats.tables.reader import Table, Texts
from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.errors import InputError

# A break takes the least time there is, as in `events.operations.stamps_of`.
_BREAK_SECONDS = 1e-9


def make_stamps(times: Integers, marks: Texts | None, field: Field, breaks: Flags) -> Stamps:
    flags = breaks if breaks.any() else None
    return (
        Stamps(times, breaks=flags) if marks is None else Stamps(times, *encode_labels(marks), field, flags)
    )


def stamps_of_gaps(tables: Iterable[Table]) -> Iterator[tuple[str, Stamps]]:
    """An event ends each gap, and one more starts each segment. Intervals of counts are gaps too."""
    last_times: dict[str, int] = {}
    for table in tables:
        field: Field = "count" if table.field == "count" else "size"
        first_mark = UNSEEN_LABEL if field == "count" else "1"
        break_rows = np.flatnonzero(table.breaks)
        steps = np.insert(table.values.astype(np.float64), break_rows, _BREAK_SECONDS)
        breaks = np.insert(np.zeros_like(table.breaks), break_rows, True)
        marks = None if table.marks is None else np.insert(table.marks, break_rows, first_mark)
        if table.stream not in last_times:
            steps, breaks = np.append(0.0, steps), np.append(False, breaks)
            marks = None if marks is None else np.append(first_mark, marks)
        yield table.stream, make_stamps(_advance(last_times, table.stream, steps), marks, field, breaks)


def stamps_of_dwells(tables: Iterable[Table]) -> Iterator[tuple[str, Stamps]]:
    """An event starts each dwell, and one whose state is unseen ends each segment."""
    last_times: dict[str, int] = {}
    last_dwells: dict[str, float] = {}
    for table in tables:
        assert table.marks is not None
        steps = np.append(last_dwells.get(table.stream, 0.0), table.values[:-1])
        last_dwells[table.stream] = float(table.values[-1])
        break_rows = np.flatnonzero(table.breaks)
        steps = np.insert(np.where(table.breaks, _BREAK_SECONDS, steps), break_rows, steps[break_rows])
        marks, breaks = (
            np.insert(table.marks, break_rows, UNSEEN_LABEL),
            np.insert(table.breaks, break_rows, False),
        )
        yield table.stream, make_stamps(_advance(last_times, table.stream, steps), marks, "state", breaks)
    for stream, dwell in last_dwells.items():
        end = _advance(last_times, stream, np.array([dwell]))
        yield stream, Stamps(end, np.zeros(1, np.int32), (UNSEEN_LABEL,), "state")


def _advance(last_times: dict[str, int], stream: str, steps: Floats) -> Integers:
    now = last_times.get(stream, 0)
    if steps.max() > MAX_SECONDS or now / 1e9 + steps.sum() > MAX_SECONDS:
        raise InputError(f"the durations add up to over {MAX_SECONDS:g} s; check --values and --unit")
    times = now + np.rint(steps * 1e9).astype(np.int64).cumsum()
    last_times[stream] = int(times[-1])
    return np.asarray(times)
