"""Reading files of events. `-` is standard input."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from streamfit.errors import InputError
from streamfit.formats.arrays import array_as_text, is_array
from streamfit.formats.dates import DATE_TIME, DateReader
from streamfit.formats.decoding import Warn, decode_chunks, log_note
from streamfit.formats.encoding import DEFAULT_STREAM
from streamfit.formats.grids import find_grid
from streamfit.formats.ion_records import is_dwt, is_scn, read_dwt, read_scn, usable_dwells
from streamfit.formats.layout import find_layout, has_dwell_header
from streamfit.formats.options import ReadOptions
from streamfit.formats.packets import is_capture, read_capture
from streamfit.formats.source import (
    Block,
    Location,
    OnProgress,
    Source,
    name_of,
    naming,
    open_source,
    text_blocks,
)
from streamfit.formats.tables import Table, read_tables
from streamfit.formats.timeline import make_stamps, stamps_of_dwells, stamps_of_gaps
from streamfit.formats.times import excerpt
from streamfit.formats.wire import WireParser
from streamfit.model.document import UNSEEN, UNSEEN_LABEL
from streamfit.model.events import Events
from streamfit.model.records import noting
from streamfit.model.stamps import Stamps
from streamfit.model.vetting import look_like_gaps
from streamfit.tracking.ordering import order_record

Part = TypeVar("Part")

_WIRE_DATE = re.compile(rf'(?m)(?:^ *|(?<="time":")|(?<="time": ")){DATE_TIME.pattern}(?=[\s,"])')


class _Content(NamedTuple):
    """Text is read from `blocks`, and a binary format from `source`."""

    format: Literal["capture", "scn", "dwt", "rows"]
    source: Source
    blocks: Iterator[Block]


def read_stamps(
    path: Location, options: ReadOptions | None = None, on_progress: OnProgress | None = None
) -> Iterator[tuple[str, Stamps]]:
    """Batches of each stream's events in file order, in bounded memory.

    Progress is the share read. Notes are logged as warnings.
    """
    options = options or ReadOptions()
    if options.values == "samples":
        raise InputError("samples of a state cannot be tracked as a stream; use fit or score")
    name = name_of(path)
    with naming(path), open_source(path, on_progress) as source:
        options, content = _recognise(source, options, log_note(name))
        if _has_times(options):
            batches = _refusing_gaps(_timed(content, name, options, log_note(name)))
        else:
            lay_out = stamps_of_dwells if options.values == "dwells" else stamps_of_gaps
            batches = lay_out(_tables(content, options, log_note(name)))
        yield from _selected(batches, options.stream)


def read_events(
    path: Location, *, clock_faults: bool = True, on_progress: OnProgress | None = None, **options: Any
) -> Events:
    """One stream's whole record, for `fit` and `score`. Gaps and dwells keep their full precision.

    The options are those of the commands: `values`, `interval`, `unit`, `column`, `state_column`,
    `size_column`, `segment_column`, `stream_column`, `stream`, `date_order`, `timezone` and `encoding`.
    For example, `read_events("dwells.csv", values="dwells", unit="ms")`. Without `clock_faults`, wild
    stamps and steps of the clock are sorted like any other times.
    """
    reading = ReadOptions(**options)
    notes: list[str] = []
    with naming(path), open_source(path, on_progress) as source:
        reading, content = _recognise(source, reading, notes.append)
        if _has_times(reading):
            batches = _refusing_gaps(_timed(content, name_of(path), reading, notes.append))
            record = _record_of_stamps(batches, reading, clock_faults)
        else:
            record = _record_of_tables(_tables(content, reading, notes.append), reading)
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


def _blocks(source: Source, options: ReadOptions, warn: Warn) -> Iterator[Block]:
    """Every format that amounts to rows becomes text here."""
    if is_array(source.head):
        return text_blocks(array_as_text(source.binary()))
    return text_blocks(decode_chunks(source.chunks, options.encoding, warn))


def _recognise(source: Source, options: ReadOptions, warn: Warn) -> tuple[ReadOptions, _Content]:
    """The format, and the options with `values` set to dwells where the file plainly holds them."""
    if is_capture(source.head):
        return options, _Content("capture", source, iter(()))
    if is_scn(source.head):
        content = _Content("scn", source, iter(()))
    else:
        blocks = _blocks(source, options, warn)
        first = next(blocks, Block(1, ""))
        content = _Content("dwt" if is_dwt(first) else "rows", source, chain([first], blocks))
        if content.format == "rows":
            has_dwells = options.values == "times" and has_dwell_header(first, options)
            return replace(options, values="dwells") if has_dwells else options, content
    if options.values not in ("times", "dwells") or options.names_columns or options.unit:
        raise InputError(f"a .{content.format} file holds dwells; leave out --values, --unit and columns")
    return replace(options, values="dwells"), content


def _tables(content: _Content, options: ReadOptions, warn: Warn) -> Iterator[Table]:
    """Gaps, dwells, counts or samples."""
    if content.format == "capture":
        raise InputError("a capture holds the times of packets; leave out --values")
    if content.format == "scn":
        return usable_dwells(read_scn(content.source, warn), warn)
    if content.format == "dwt":
        return usable_dwells(read_dwt(content.blocks, warn), warn)
    blocks = content.blocks
    layout, blocks = find_grid(blocks, options) if options.on_grid else find_layout(blocks, options, warn)
    assert layout is not None, "only times come as wire lines"
    tables = read_tables(blocks, layout, options, warn)
    return tables if layout.unusable is None else usable_dwells(tables, warn)


def _timed(content: _Content, name: str, options: ReadOptions, warn: Warn) -> Iterator[tuple[str, Stamps]]:
    if content.format == "capture":
        if options.on_grid or options.names_columns or options.unit:
            raise InputError("a capture holds the times of packets; leave out --values, --unit and columns")
        for stamps in read_capture(content.source.binary(), name, warn):
            yield options.stream or DEFAULT_STREAM, stamps
        return
    blocks = content.blocks
    layout, blocks = find_grid(blocks, options) if options.on_grid else find_layout(blocks, options, warn)
    if layout is not None:
        for table in read_tables(blocks, layout, options, warn):
            times = np.asarray(table.values, np.int64)
            yield table.stream, make_stamps(times, table.marks, table.field, table.breaks)
        return
    dates = DateReader(options.date_order, options.timezone, warn)
    for block in blocks:
        parser = WireParser(options.unit, first_line=block.first_line)
        parsed = parser.feed(_with_utc_dates(block, dates).encode(), options.stream or DEFAULT_STREAM)
        if parsed.first_error:
            raise InputError(parsed.first_error)
        yield from parsed.batches


def _with_utc_dates(block: Block, dates: DateReader) -> str:
    """Wire lines with their dates respelled, since the wire knows only ISO 8601."""
    text = block.text
    # Searching every line would cost more than parsing plain numbers does.
    if not _WIRE_DATE.search(text, 0, text.find("\n", 1000) + 1 or len(text)):
        return text
    found = list(_WIRE_DATE.finditer(text))
    starts = [match.start() for match in found]
    steps = [text.count("\n", start, end) for start, end in zip([0, *starts], starts, strict=False)]
    times = dates.read([match[0] for match in found], (block.first_line + np.cumsum(steps)).tolist())
    spelled = iter(np.datetime_as_string(times.astype("datetime64[ns]")).tolist())
    return _WIRE_DATE.sub(lambda _: next(spelled), text)


def _refusing_gaps(batches: Iterable[tuple[str, Stamps]]) -> Iterator[tuple[str, Stamps]]:
    for index, (stream, stamps) in enumerate(batches):
        if index == 0 and look_like_gaps(stamps.times / 1e9):
            raise InputError(
                "the numbers do not rise, so they look like gaps: "
                "give --values gaps, name the times with --column, or sort them"
            )
        yield stream, stamps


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
