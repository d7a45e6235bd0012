"""Reading files of events. `-` is standard input."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from streamfit.clock.whole_records import order_record
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.events.operations import noting
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import log_note
from streamfit.formats.contents import recognise, tables_in, times_in
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import (
    Location,
    OnProgress,
    name_of,
    naming,
    open_source,
)
from streamfit.formats.tables.reader import Table
from streamfit.formats.tables.timeline import stamps_of_dwells, stamps_of_gaps
from streamfit.formats.times import excerpt
from streamfit.formats.wire.writer import DEFAULT_STREAM
from streamfit.support.errors import InputError

Part = TypeVar("Part")


def read_stamps(
    path: Location, options: ReadOptions | None = None, progress: OnProgress | None = None
) -> Iterator[tuple[str, Stamps]]:
    """Batches of each stream's events in file order, in bounded memory.

    Progress is the share read. Notes are logged as warnings.
    """
    options = options or ReadOptions()
    if options.values == "samples":
        raise InputError("samples of a state cannot be tracked as a stream; use fit or score")
    name = name_of(path)
    with naming(path), open_source(path, progress) as source:
        options, content = recognise(source, options, log_note(name))
        if _has_times(options):
            batches = times_in(content, name, options, log_note(name))
        else:
            lay_out = stamps_of_dwells if options.values == "dwells" else stamps_of_gaps
            batches = lay_out(tables_in(content, options, log_note(name)))
        yield from _selected(batches, options.stream)


def read_events(
    path: Location, *, clock_faults: bool = True, progress: OnProgress | None = None, **options: Any
) -> Events:
    """One stream's whole record, for `fit` and `score`. Gaps and dwells keep their full precision.

    The options are those of the commands: `values`, `interval`, `unit`, `column`, `state_column`,
    `size_column`, `segment_column`, `stream_column`, `stream`, `date_order`, `timezone` and `encoding`.
    For example, `read_events("dwells.csv", values="dwells", unit="ms")`. Without `clock_faults`, wild
    stamps and steps of the clock are sorted like any other times.
    """
    reading = ReadOptions(**options)
    notes: list[str] = []
    with naming(path), open_source(path, progress) as source:
        reading, content = recognise(source, reading, notes.append)
        if _has_times(reading):
            batches = times_in(content, name_of(path), reading, notes.append)
            record = _record_of_stamps(batches, reading, clock_faults)
        else:
            record = _record_of_tables(tables_in(content, reading, notes.append), reading)
    return noting(record, *notes) if notes else record


def _record_of_stamps(
    batches: Iterable[tuple[str, Stamps]], reading: ReadOptions, clock_faults: bool
) -> Events:
    parts = _of_one_stream(_selected(batches, reading.stream))
    if not parts and reading.on_grid:
        raise InputError("there are no counts in it")
    record = order_record(Stamps.concatenate(parts), clock_faults)
    if record.form == "counts" and record.marks is not None and 0 < record.marks[0] < UNSEEN:
        return noting(record, "the first count was left out, since its interval has no start")
    return record


def _record_of_tables(read: Iterable[Table], reading: ReadOptions) -> Events:
    tables = _of_one_stream(_selected(((table.stream, table) for table in read), reading.stream))
    if not tables:
        raise InputError(f"there are no {reading.values} in it")
    durations = np.concatenate([table.values for table in tables])
    segments = np.concatenate([table.breaks for table in tables]).cumsum()
    marks = [table.marks for table in tables if table.marks is not None]
    if reading.values == "counts":
        texts = np.concatenate(marks)
        counts = np.where(texts == UNSEEN_LABEL, "nan", texts).astype(np.float64)
        return Events.from_counts(counts, durations, segments)
    if reading.values == "samples":
        return Events.from_samples(np.concatenate(marks), float(durations[0]), segments)
    if reading.values == "dwells":
        return Events.from_dwells(np.concatenate(marks), durations, segments)
    return Events.from_gaps(durations, np.concatenate(marks) if marks else None, segments)


def _has_times(options: ReadOptions) -> bool:
    return options.values == "times" or (options.values == "counts" and options.interval is None)


def _selected(parts: Iterable[tuple[str, Part]], wanted: str | None) -> Iterator[tuple[str, Part]]:
    """The wanted stream. A line with a state must name a stream, so `default` stands for no name."""
    found, other = False, None
    for stream, part in parts:
        if wanted is None or stream in (wanted, DEFAULT_STREAM):
            found = True
            yield wanted or stream, part
        else:
            other = stream
    if not found and other is not None:
        raise InputError(f"there is no stream {wanted!r}; one that it has is {excerpt(other)}")


def _of_one_stream(parts: Iterable[tuple[str, Part]]) -> list[Part]:
    kept, first = [], None
    for stream, part in parts:
        first = first or stream
        if stream != first:
            raise InputError(
                f"it holds several streams, such as {excerpt(first)} and {excerpt(stream)}; choose one "
                "with --stream, or give --column 1 if the second field is not a stream's name"
            )
        kept.append(part)
    return kept
