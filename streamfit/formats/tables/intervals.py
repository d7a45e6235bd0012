"""Files with one row for each interval: counts, or samples of a state."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import find_separator, is_ignorable, split_cells
from streamfit.formats.tables.columns import STATE_NAMES, Layout, column_index, time_columns, unit_in
from streamfit.formats.times import NUMBER
from streamfit.support.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "null", UNSEEN_LABEL}
_COUNT_NAMES = {"count", "counts", "events", "n"}


def count_label(text: str) -> str:
    """A cell as the mark of its interval."""
    if text.casefold() in _MISSING:
        return UNSEEN_LABEL
    value = float(text) if NUMBER.fullmatch(text) else math.nan
    if not (value.is_integer() and 0 <= value < UNSEEN):
        raise InputError(f"the count {excerpt(text)} is not a whole number from 0 up")
    return str(int(value))


def find_interval_layout(
    blocks: Iterator[TextBlock], options: ReadOptions
) -> tuple[Layout, Iterator[TextBlock]]:
    """The layout and the blocks from the first row on. With no time column, `value` is the marks' column."""
    for block in blocks:
        lines = block.text.split("\n")
        rows = [index for index, line in enumerate(lines) if not is_ignorable(line)]
        if not rows:
            continue
        separator = find_separator(lines[rows[0]])
        first, *others = (split_cells(lines[index], separator) for index in rows)
        if separator is None and others and len(others[0]) == 1:
            first = [lines[rows[0]].strip(' "')]
        has_header = _is_header(first, others, options.values)
        layout = _choose_columns(
            [name.casefold() for name in first] if has_header else [], len(first), options
        )
        skipped = rows[0] + has_header
        rest = chain([TextBlock(block.first_line + skipped, "\n".join(lines[skipped:]))], blocks)
        if layout.width == 1 and options.values == "counts":
            return replace(layout, separator=separator), _blanks_as_missing(rest)
        return replace(layout, separator=separator), (block for block in rest if block.text)
    raise InputError(f"there are no {options.values} in it")


def _is_header(first: list[str], others: list[list[str]], values: str) -> bool:
    if any(NUMBER.fullmatch(cell) or DATE_TIME.fullmatch(cell) for cell in first):
        return False
    if values == "counts":
        return not all(cell.casefold() in _MISSING for cell in first)
    # States are text too, but unlike a heading they come again.
    return set(first).isdisjoint(chain.from_iterable(others))


def _choose_columns(header: list[str], width: int, options: ReadOptions) -> Layout:
    segment = column_index(options.segment_column, set(), header, width)
    stream = column_index(options.stream_column, {"stream"}, header, width)
    times = time_columns(header)
    named = options.state_column if options.column is None else options.column
    marks = column_index(named, _COUNT_NAMES if options.values == "counts" else STATE_NAMES, header, width)
    unclaimed = [index for index in range(width) if index not in (segment, stream, marks, *times)]
    if options.seconds is None and not times and len(unclaimed) == 1 + (marks is None):
        times = [unclaimed.pop(0)]
    if marks is None:
        if len(unclaimed) != 1:
            raise InputError(f"which column holds the {options.values}? Give --column")
        marks = unclaimed[0]
    if options.seconds is not None:
        return Layout(None, width, None, marks, marks, None, segment, stream)
    if len(times) != 1 or times[0] == marks:
        raise InputError("counts need --interval, or one column with the time at which each interval ends")
    unit = options.unit or (unit_in(header[times[0]]) if header else None)
    return Layout(None, width, unit, times[0], marks, None, segment, stream)


def _blanks_as_missing(blocks: Iterable[TextBlock]) -> Iterator[TextBlock]:
    """In a single column an empty line is an empty cell, unless only empty lines follow it."""
    blanks = 0
    for block in blocks:
        body = block.text.rstrip()
        if body:
            text = re.sub(r"(?m)^[ \t]*$", UNSEEN_LABEL, "\n" * blanks + body)
            yield TextBlock(block.first_line - blanks, text + "\n")
            blanks = -1  # the next count includes the end of the body's last line
        blanks += block.text.count("\n", len(body))
