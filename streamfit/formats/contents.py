"""Choosing the reader for a detected format, and reading it as times or as tables of durations."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from streamfit.events.arguments import look_like_gaps
from streamfit.events.stamps import Stamps
from streamfit.formats.captures.packets import read_capture
from streamfit.formats.charsets import Warn
from streamfit.formats.detection import Content
from streamfit.formats.dwells.clampfit import read_clampfit
from streamfit.formats.dwells.dwt import read_dwt
from streamfit.formats.dwells.evt import read_evt
from streamfit.formats.dwells.scn import read_scn
from streamfit.formats.dwells.unusable import usable_dwells
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import TextBlock, text_blocks
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.counts.intervals import find_interval_layout
from streamfit.formats.tables.durations import make_stamps
from streamfit.formats.tables.json.documents import as_json_lines
from streamfit.formats.tables.layout import find_layout
from streamfit.formats.tables.reader import Table, read_tables
from streamfit.formats.tables.wire_lines import read_wire_file
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

_TEXT_RECORDS = {"dwt": read_dwt, "evt": read_evt, "clampfit": read_clampfit}


def tables_in(content: Content, options: ReadOptions, warn: Warn) -> Iterator[Table]:
    """The file's gaps, dwells, counts or samples."""
    if content.format == "capture":
        raise InputError("a capture holds the times of packets; leave out --values")
    if content.format in ("scn", *_TEXT_RECORDS) and options.where:
        raise InputError(f"a .{content.format} file has no fields to choose by; leave out --where")
    if content.format == "scn":
        return usable_dwells(read_scn(content.source, options.double_openings, warn), warn)
    if content.format in _TEXT_RECORDS:
        return usable_dwells(_TEXT_RECORDS[content.format](content.blocks, warn), warn)
    layout, blocks = _layout_of(content, options, warn)
    assert layout is not None, "only times come as wire lines"
    tables = read_tables(blocks, layout, options, warn)
    return tables if layout.unusable is None else usable_dwells(tables, warn)


def times_in(content: Content, name: str, options: ReadOptions, warn: Warn) -> Iterator[tuple[str, Stamps]]:
    """Batches of each stream's events. Numbers that look like gaps in the first batch are refused."""
    for index, (stream, stamps) in enumerate(_batches(content, name, options, warn)):
        if index == 0 and look_like_gaps(stamps.times / 1e9):
            raise InputError(
                "the numbers do not rise, so they look like gaps: "
                "give --values gaps, name the times with --column, or sort them"
            )
        yield stream, stamps


def _batches(content: Content, name: str, options: ReadOptions, warn: Warn) -> Iterator[tuple[str, Stamps]]:
    if content.batches is not None:
        yield from content.batches
        return
    if content.format == "capture":
        if options.on_grid or options.names_columns or options.unit:
            raise InputError("a capture holds the times of packets; leave out --values, --unit and columns")
        if options.where:
            raise InputError("a capture has no fields to choose by; leave out --where and filter it first")
        for stamps in read_capture(content.source.binary(), name, warn):
            yield options.stream or DEFAULT_STREAM, stamps
        return
    layout, blocks = _layout_of(content, options, warn)
    if layout is not None:
        for table in read_tables(blocks, layout, options, warn):
            times = np.asarray(table.values, np.int64)
            yield (
                table.stream,
                replace(make_stamps(times, table.marks, table.field, table.breaks), work=table.work),
            )
        return
    yield from read_wire_file(blocks, options, warn)


def _layout_of(
    content: Content, options: ReadOptions, warn: Warn
) -> tuple[Layout | None, Iterator[TextBlock]]:
    first = next(content.blocks, TextBlock(1, ""))
    blocks: Iterator[TextBlock] = chain([first], content.blocks)
    is_json = first.text.lstrip().startswith(("{", "["))
    if is_json:
        texts = as_json_lines(block.text for block in blocks)
        blocks = (TextBlock(line + first.first_line - 1, text) for line, text in text_blocks(texts))
    layout, blocks = (find_interval_layout if options.on_grid else find_layout)(blocks, options, warn)
    if layout is None:
        field = "the field 'time'" if is_json else "the first field"
    else:
        field = layout.describe(layout.value)
        if layout.date is not None and options.seconds is None:
            field = f"{layout.describe(layout.date)} and {field}"
    content.provenance.field = content.provenance.field or field
    return layout, blocks
