"""Recognising what a file holds, and reading that as times or as tables of durations."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from streamfit.events.arguments import look_like_gaps
from streamfit.events.stamps import Stamps
from streamfit.formats.captures.packets import is_capture, read_capture
from streamfit.formats.charsets import Warn, decode_chunks
from streamfit.formats.dates import DATE_TIME, DateReader
from streamfit.formats.dwells.ion_records import is_dwt, is_scn, read_dwt, read_scn, usable_dwells
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import (
    Block,
    Source,
    text_blocks,
)
from streamfit.formats.tables.grids import find_grid
from streamfit.formats.tables.layout import find_layout, has_dwell_header
from streamfit.formats.tables.npy import array_as_text, is_array
from streamfit.formats.tables.reader import Table, read_tables
from streamfit.formats.tables.timeline import make_stamps
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import DEFAULT_STREAM
from streamfit.support.errors import InputError

_WIRE_DATE = re.compile(rf'(?m)(?:^ *|(?<="time":")|(?<="time": ")){DATE_TIME.pattern}(?=[\s,"])')


class Content(NamedTuple):
    """Text is read from `blocks`, and a binary format from `source`."""

    format: Literal["capture", "scn", "dwt", "rows"]
    source: Source
    blocks: Iterator[Block]


def _blocks(source: Source, options: ReadOptions, warn: Warn) -> Iterator[Block]:
    """Every format that amounts to rows becomes text here."""
    if is_array(source.head):
        return text_blocks(array_as_text(source.binary()))
    return text_blocks(decode_chunks(source.chunks, options.encoding, warn))


def recognise(source: Source, options: ReadOptions, warn: Warn) -> tuple[ReadOptions, Content]:
    """The format, and the options with `values` set to dwells where the file plainly holds them."""
    if is_capture(source.head):
        return options, Content("capture", source, iter(()))
    if is_scn(source.head):
        content = Content("scn", source, iter(()))
    else:
        blocks = _blocks(source, options, warn)
        first = next(blocks, Block(1, ""))
        content = Content("dwt" if is_dwt(first) else "rows", source, chain([first], blocks))
        if content.format == "rows":
            has_dwells = options.values == "times" and has_dwell_header(first, options)
            return replace(options, values="dwells") if has_dwells else options, content
    if options.values not in ("times", "dwells") or options.names_columns or options.unit:
        raise InputError(f"a .{content.format} file holds dwells; leave out --values, --unit and columns")
    return replace(options, values="dwells"), content


def tables_in(content: Content, options: ReadOptions, warn: Warn) -> Iterator[Table]:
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


def times_in(content: Content, name: str, options: ReadOptions, warn: Warn) -> Iterator[tuple[str, Stamps]]:
    """Batches of each stream's events, unless the first shows that the numbers are no times."""
    for index, (stream, stamps) in enumerate(_batches(content, name, options, warn)):
        if index == 0 and look_like_gaps(stamps.times / 1e9):
            raise InputError(
                "the numbers do not rise, so they look like gaps: "
                "give --values gaps, name the times with --column, or sort them"
            )
        yield stream, stamps


def _batches(content: Content, name: str, options: ReadOptions, warn: Warn) -> Iterator[tuple[str, Stamps]]:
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
