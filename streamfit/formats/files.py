"""Reading files of events. `-` is standard input."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamfit.clock.whole_records import order_record
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.events.operations import noting
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn, log_note
from streamfit.formats.dwells.sampling import noting_settings, shared_resolution
from streamfit.formats.merging.inputs import InputFiles, has_times, with_wire_test
from streamfit.formats.merging.order import file_in_order, pipe_in_order
from streamfit.formats.merging.spool import Batches
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import (
    Input,
    Location,
    OnProgress,
    is_whole,
)
from streamfit.formats.summary import Summary
from streamfit.formats.tables.durations import stamps_of_dwells, stamps_of_gaps
from streamfit.formats.tables.reader import Table
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

Part = TypeVar("Part")


def read_stamps(
    path: Input | Sequence[Location],
    options: ReadOptions | None = None,
    progress: OnProgress | None = None,
    *,
    name: str | None = None,
    summary: Summary | None = None,
    clock_faults: bool = True,
) -> Batches:
    """Batches of each stream's events, in bounded memory. Several files are merged, and unsorted ones sorted.

    An open source or an iterator of chunks is read as it arrives, and is called `name` in messages.
    Progress is the fraction done, and `summary` is kept up to date. Notes are logged as warnings.
    """
    options, summary = options or ReadOptions(), summary or Summary()
    if options.values == "samples":
        raise InputError("samples of a state cannot be tracked as a stream; use fit or score")
    files = InputFiles(path, options, progress, log_note, summary, name)
    with files.opened(0) as first:
        only = files.paths[0]
        if not has_times(first.options):
            to_stamps = stamps_of_dwells if first.options.values == "dwells" else stamps_of_gaps
            batches = to_stamps(noting_settings(files.tables(first), first.warn))
        elif len(files.paths) > 1:
            files.share, batches = 0.5, files.merged(first, clock_faults)
        elif is_whole(only):
            files.share, (first, is_wire) = 0.5, with_wire_test(first)
            batches = files.work.seen(_selected(files.parts(first, first.times), options.stream))
            batches = file_in_order(batches, is_wire, clock_faults, files.after_reading, first.warn)
        else:
            batches = files.work.seen(files.parts(first, first.times))
            if isinstance(only, str | os.PathLike):
                batches = pipe_in_order(batches, clock_faults, first.warn)
        is_all_read = len(files.paths) > 1 or is_whole(only)
        for stream, stamps in files.at_arrivals(_selected(batches, options.stream), is_all_read):
            summary.add(stamps)
            yield stream, stamps


def read_events(
    path: Location | Sequence[Location],
    *,
    clock_faults: bool = True,
    progress: OnProgress | None = None,
    **options: Any,
) -> Events:
    """Read one stream's whole record, for `fit` and `score`. Gaps and dwells keep their full precision.

    The format is told from the content: wire lines, a table, JSON Lines, a NumPy array, a packet capture or
    an ion-channel record, a text log, Parquet or a workbook, compressed or not.

    Args:
        path: The file, or "-" for standard input; or several files, which are merged by time.
        clock_faults: Whether to leave out stamps far from their neighbours, and to take a step of the clock
            as a break. If false, they are sorted like any other times.
        progress: Called now and then with the fraction of the file that has been read.
        **options: How to read the file, as in the commands. A column is a heading, or a number from 1.

            - values: What a row holds: "times" (the default), "gaps", "dwells", "counts", "totals" or
              "samples".
            - interval: The time between counts or samples, in seconds or as text such as "5ms".
            - unit: "s", "ms", "us" or "ns", if the heading or the size of the numbers does not show it.
            - column: The column of the values.
            - state_column, size_column: The column of the states, or of the batch sizes; or "none".
            - work_column, work_unit: The column of each request's service time, which becomes the events'
              `work`; and its unit, if neither the heading nor the text shows it. The default is "s".
            - stamped: "end" if each time marks a request's end, so that it arrived its work earlier.
            - segment_column: A column whose every change starts an independent record.
            - stream_column, stream: The column of stream names, and the one stream to read.
            - where: Keep only the rows that match, as ["status=200"] or a mapping.
            - skip_bad_rows: Leave out rows that cannot be read, and count them in a note.
            - date_order: "dmy", "mdy" or "ymd", if the dates fit more than one.
            - timezone: The zone of times that name none, such as "Europe/Berlin". The default is UTC.
            - encoding: The text's encoding, if it is a legacy code page such as "cp1250".
            - double_openings: For a .scn file that has them: "levels" makes each state the number of open
              channels, and "merge" takes them as single openings.

    Returns:
        The events. Their `notes` say what was guessed, sorted or left out.

    Raises:
        InputError: The file cannot be read, is ambiguous, or has a bad row, whose line is named.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "dwells.csv")
        ...     _ = path.write_text("state,duration\\nopen,1.5\\nshut,20\\nopen,0.5\\n")
        ...     events = read_events(path, values="dwells", unit="ms")
        >>> events.labels, events.gaps.tolist()
        (('open', 'shut'), [0.0015, 0.02, 0.0005])
    """
    return read_summarised(path, ReadOptions(**options), clock_faults, progress)[0]


def read_summarised(
    path: Location | Sequence[Location], options: ReadOptions, clock_faults: bool, progress: OnProgress | None
) -> tuple[Events, Summary]:
    """As `read_events`, with what was read."""
    notes: list[str] = []
    summary = Summary()

    def warn_for(name: str) -> Warn:
        return lambda note: notes.append(f"{name}: {note}" if summary.files > 1 else note)

    files = InputFiles(path, options, progress, warn_for, summary)
    with files.opened(0) as first:
        if not has_times(first.options):
            record = _record_of_tables(files.tables(first), first.options, first.warn)
        else:
            if len(files.paths) > 1:
                batches = files.merged(first, clock_faults)
            else:
                batches = files.work.seen(files.parts(first, first.times))
                if options.stamped == "end":
                    batches = file_in_order(batches, False, clock_faults, lambda _: None, first.warn)
            batches = files.at_arrivals(batches, options.stamped == "end")
            record = _record_of_stamps(batches, first.options, clock_faults, summary)
    summary.describe(record, first.options.values)
    return noting(record, *notes) if notes else record, summary


def _record_of_stamps(
    batches: Iterable[tuple[str, Stamps]], read_options: ReadOptions, clock_faults: bool, summary: Summary
) -> Events:
    parts = _of_one_stream(_selected(batches, read_options.stream))
    if not parts and read_options.on_grid:
        raise InputError("there are no counts in it")
    for part in parts:
        summary.add(part)
    record = order_record(Stamps.concatenate(parts), clock_faults)
    if record.form == "counts" and record.marks is not None and 0 < record.marks[0] < UNSEEN:
        return noting(record, "the first count was left out, since its interval has no start")
    return record


def _record_of_tables(read: Iterable[Table], read_options: ReadOptions, warn: Warn) -> Events:
    tables = _of_one_stream(_selected(((table.stream, table) for table in read), read_options.stream))
    if not tables:
        raise InputError(f"there are no {read_options.values} in it")
    durations = np.concatenate([table.values for table in tables])
    segments = np.concatenate([table.breaks for table in tables]).cumsum()
    marks = [table.marks for table in tables if table.marks is not None]
    if read_options.values == "counts":
        texts = np.concatenate(marks)
        counts = np.where(texts == UNSEEN_LABEL, "nan", texts).astype(np.float64)
        return Events.from_counts(counts, durations, segments)
    if read_options.values == "samples":
        return Events.from_samples(np.concatenate(marks), float(durations[0]), segments)
    if read_options.values == "dwells":
        record = Events.from_dwells(np.concatenate(marks), durations, segments)
        return replace(record, resolution=shared_resolution(tables, warn))
    return Events.from_gaps(durations, np.concatenate(marks) if marks else None, segments)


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
