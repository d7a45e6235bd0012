"""The event table of Clampfit's single-channel search, as tables of dwells: text, a workbook or ATF."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.dwells.numbers import NumberColumns
from streamfit.formats.dwells.sweeps import note_sweeps
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import find_separator, is_ignorable, split_cells
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.reader import Table
from streamfit.formats.tables.rows import split_rows
from streamfit.formats.tables.selection import Selection
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

# How each column's heading starts, since a narrow column cuts it short, and its place in a bare table.
_COLUMNS = {"trace": 0, "level": 2, "state": 3, "event st": 4, "event end": 5, "dwell": 8}
_NEEDED = {"level", "event st", "event end", "dwell"}
# A row copied without its header, with commas between the cells and points in the numbers.
_BARE_ROW = re.compile(r"(?:\d+,){3}[A-Z]{1,3},([\d.]+),([\d.]+),[^,]*,[^,]*,([\d.]+),[^,]*,[^,]*")
# Titles, or the records that open an ATF file, may come before the header.
_MAX_LINES_BEFORE = 50
_UNITS_IN_A_SECOND = {"(s)": 1.0, "(us)": 1e6, "(\N{GREEK SMALL LETTER MU}s)": 1e6}
# Two times agree within a microsecond, in ms, plus the rounding of Clampfit's single precision.
_SAME_TIME, _SINGLE_PRECISION = 1e-3, 2.5e-7


class _Start(NamedTuple):
    layout: Layout
    columns: dict[str, int]
    lines_before: int  # the first row


def is_clampfit(block: TextBlock) -> bool:
    return _find_start(block) is not None


def read_clampfit(blocks: Iterator[TextBlock], warn: Warn) -> Iterator[Table]:
    """There is a break wherever an event does not start at the end of the one before."""
    first = next(blocks)
    start = _find_start(first)
    assert start is not None
    layout, at, skipped = start
    first = TextBlock(first.first_line + skipped, first.text.split("\n", skipped)[-1])
    columns, selection = NumberColumns(layout.separator, warn), Selection(ReadOptions("dwells"), warn)
    last_trace, last_end, traces, holes, dwells = None, np.nan, 0, 0, 0
    for rows in split_rows(chain([first] if first.text else [], blocks), layout, selection):
        if not rows.lines:
            continue
        starts, ends, durations = (
            columns.numbers(rows, at[name]) / _units_in_a_second(layout, at[name])
            for name in ("event st", "event end", "dwell")
        )
        if (durations < 0).any():
            raise InputError(f"line {rows.lines[int(durations.argmin())]}: the dwell time is negative")
        trace = rows.column(at["trace"]) if "trace" in at else [""] * len(starts)
        is_new = np.array([this != last for this, last in zip(trace, [last_trace, *trace[:-1]], strict=True)])
        apart = abs(starts - np.append(last_end, ends[:-1]))
        is_hole = ~is_new & (apart > _SAME_TIME / 1e3 + _SINGLE_PRECISION * abs(starts))
        # The column State has A for accepted, B for brief and S for suppressed.
        suppressed = np.array(["S" in cell for cell in rows.column(at["state"])]) if "state" in at else None
        last_trace, last_end = trace[-1], ends[-1]
        traces, holes, dwells = traces + int(is_new.sum()), holes + int(is_hole.sum()), dwells + len(starts)
        levels = columns.levels(rows, at["level"])
        yield Table(DEFAULT_STREAM, durations, levels, "state", is_new | is_hole, suppressed)
    selection.finish(dwells > 0)
    note_sweeps(traces, "traces", warn)
    if holes:
        warn(f"{holes:,} event(s) do not start where the one before ends, and were taken to follow a break")


def _find_start(block: TextBlock) -> _Start | None:
    is_first = True
    for index, line in enumerate(block.text.split("\n", _MAX_LINES_BEFORE)[:-1]):
        if is_ignorable(line) or (separator := find_separator(line)) is None:
            continue
        try:
            cells = split_cells(line.rstrip(separator + " "), separator)
        except InputError:
            return None
        named = {
            name: place
            for place, cell in reversed(list(enumerate(cells)))
            for name in _COLUMNS
            if cell.casefold().startswith(name)
        }
        if named.keys() >= _NEEDED:
            layout = Layout(separator, len(cells), "ms", named["dwell"], names=tuple(cells))
            return _Start(layout, named, index + 1)
        if is_first and _is_bare_row(cells):
            return _Start(Layout(separator, len(cells), "ms", _COLUMNS["dwell"]), _COLUMNS, index)
        is_first = False
    return None


def _is_bare_row(cells: list[str]) -> bool:
    if not (row := _BARE_ROW.fullmatch(",".join(cell.replace(",", ".") for cell in cells))):
        return False
    try:
        start, end, dwell = map(float, row.groups())
    except ValueError:
        return False
    # Each of the three is rounded.
    return abs(end - start - dwell) <= 3 * (_SAME_TIME + _SINGLE_PRECISION * end)


def _units_in_a_second(layout: Layout, column: int) -> float:
    heading = layout.header[column] if layout.header else ""
    return next((count for unit, count in _UNITS_IN_A_SECOND.items() if heading.endswith(unit)), 1e3)
