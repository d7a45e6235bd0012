"""TAC's `.evt` records, as tables of dwells: sections of text, the last with a row for each transition."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.dwells.numbers import NumberColumns
from streamfit.formats.dwells.sweeps import note_sweeps
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.reader import Table
from streamfit.formats.tables.rows import split_rows
from streamfit.formats.tables.selection import Selection
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

# The format's version, and the first section.
_OPENING = re.compile(r"\d+[ \t]*\nFile[ \t]*\n")
_EVENTS_SECTION = re.compile(r"^Events[ \t]*\n", re.MULTILINE)
# Between the time and the level entered are the currents before and after.
_SEGMENT, _TIME, _LEVEL = 0, 1, 4
_ROW_LAYOUT = Layout(separator=None, width=6, unit="s", value=_TIME)


def is_evt(block: TextBlock) -> bool:
    return bool(_OPENING.match(block.text))


def read_evt(blocks: Iterator[TextBlock], warn: Warn) -> Iterator[Table]:
    """A dwell lies between two transitions of one segment."""
    columns, selection = NumberColumns(None, warn), Selection(ReadOptions("dwells"), warn)
    segments, times, levels = np.empty(0), np.empty(0), np.empty(0, np.str_)
    last_segment, sweeps, dwells = np.nan, 0, 0
    for rows in split_rows(_transitions(blocks), _ROW_LAYOUT, selection):
        if not rows.lines:
            continue
        # The block before ended on a transition whose dwell ends in this one.
        segments = np.append(segments[-1:], columns.numbers(rows, _SEGMENT))
        times = np.append(times[-1:], columns.numbers(rows, _TIME))
        levels = np.append(levels[-1:], columns.levels(rows, _LEVEL))
        starts = np.flatnonzero(segments[1:] == segments[:-1])
        if not len(starts):
            continue
        durations = np.diff(times)[starts]
        if (durations < 0).any():
            line = rows.lines[int(starts[durations.argmin()]) + 1 - len(times)]
            raise InputError(f"line {line}: the transition is earlier than the one before it")
        breaks = segments[starts] != np.append(last_segment, segments[starts[:-1]])
        breaks[1:] |= np.diff(starts) > 1
        last_segment = segments[-1] if starts[-1] == len(times) - 2 else np.nan
        sweeps, dwells = sweeps + int(breaks.sum()), dwells + len(starts)
        yield Table(DEFAULT_STREAM, durations, levels[starts], "state", breaks)
    selection.finish(dwells > 0)
    note_sweeps(sweeps, "segments", warn)


def _transitions(blocks: Iterator[TextBlock]) -> Iterator[TextBlock]:
    for block in blocks:
        if section := _EVENTS_SECTION.search(block.text):
            line = block.first_line + block.text.count("\n", 0, section.end())
            rest = chain([TextBlock(line, block.text[section.end() :])], blocks)
            return (part for part in rest if part.text)
    raise InputError("this .evt file has no section 'Events'")
