"""Files with one row for each interval: counts, or samples of a state."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from streamfit.events.marks import UNSEEN_LABEL
from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import DATA_CELL, find_separator, is_ignorable, split_cells
from streamfit.formats.tables.columns import Layout, is_row_of_units
from streamfit.formats.tables.counts.whole import MISSING
from streamfit.formats.tables.exports import layout_of
from streamfit.formats.tables.json.lines import find_json_layout
from streamfit.formats.tables.layout import MAX_HEADING_LINES, find_header_row, holds_data
from streamfit.formats.times import NUMBER
from streamfit.support.errors import InputError


def find_interval_layout(
    blocks: Iterator[TextBlock], options: ReadOptions, warn: Warn
) -> tuple[Layout | None, Iterator[TextBlock]]:
    """The layout and the blocks from the first row on."""
    start, lines, rows = _opening(blocks, options)
    if not rows:
        raise InputError(f"there are no {options.values} in it")
    if lines[rows[0]].lstrip().startswith("{"):
        return find_json_layout(TextBlock(start, "\n".join(lines)), blocks, options)
    if options.values == "counts":
        titles = _count_titles(lines, rows, options)
        for index in rows[:titles]:
            if holds_data(lines[index], options):
                warn(f"line {start + index}, above the header, was taken as a title")
        rows = rows[titles:]
    separator = find_separator(lines[rows[0]])
    first, *others = (split_cells(lines[index], separator) for index in rows)
    if separator is None and others and len(others[0]) == 1:
        first = [lines[rows[0]].strip(' "')]
    has_header = _is_header(first, others, options.values)
    skipped = rows[0] + has_header
    if has_header and options.values == "counts" and others and _is_units(others[0], len(first)):
        first = [
            f"{name} {unit}" if is_row_of_units([unit]) else name
            for name, unit in zip(first, others.pop(0), strict=True)
        ]
        skipped = rows[1] + 1
    sample = (others[0] if others else []) if has_header else first
    layout = layout_of(
        separator, first if has_header else [], (sample + [""] * len(first))[: len(first)], options
    )
    rest = chain([TextBlock(start + skipped, "\n".join(lines[skipped:]))], blocks)
    if layout.width == 1 and options.values == "counts":
        return layout, _blanks_as_missing(rest)
    return layout, (block for block in rest if block.text)


def _opening(blocks: Iterator[TextBlock], options: ReadOptions) -> tuple[int, list[str], list[int]]:
    """The first line's number, the lines up to a block with a row, and which of them are not ignorable."""
    start, text, lines, rows = 0, "", list[str](), list[int]()
    for block in blocks:
        start, text = (start, text + block.text) if rows else (block.first_line, block.text)
        lines = text.split("\n")
        rows = [index for index, line in enumerate(lines) if not is_ignorable(line)]
        is_enough = options.values == "samples" or len(rows) > MAX_HEADING_LINES
        if rows and (is_enough or any(_is_row(lines[index]) for index in rows)):
            break
    return start, lines, rows


def _is_row(line: str) -> bool:
    """Blanks also separate a title's words, so such a row starts with data or has two cells at most."""
    separator = find_separator(line)
    cells = split_cells(line, separator)
    if line.lstrip().startswith("{") or all(cell.casefold() in MISSING for cell in cells):
        return True
    return any(map(DATA_CELL.fullmatch, cells if separator or len(cells) <= 2 else cells[:1]))


def _count_titles(lines: list[str], rows: list[int], options: ReadOptions) -> int:
    """How many of the lines come before the header, which is the last above the first row."""
    if (named := find_header_row(lines, options)) >= 0:
        return rows.index(named)
    opening = [lines[index] for index in rows[: MAX_HEADING_LINES + 1]]
    cells = [split_cells(line, find_separator(line)) for line in opening]
    first_row = next((place for place, line in enumerate(opening) if _is_row(line)), 0)
    if any(
        any(map(DATA_CELL.fullmatch, row)) and len(row) == len(cells[first_row]) for row in cells[:first_row]
    ):
        return 0  # rows of several words and a number
    if first_row > 1 and _is_units(cells[first_row - 1], len(cells[first_row - 2])):
        return first_row - 2
    is_only_a_title = first_row > 0 and 1 < len(cells[first_row]) != len(cells[first_row - 1])
    return first_row if is_only_a_title else max(first_row - 1, 0)


def _is_units(cells: list[str], width: int) -> bool:
    return len(cells) == width > 1 and is_row_of_units(cells) and not any(map(DATA_CELL.fullmatch, cells))


def _is_header(first: list[str], others: list[list[str]], values: str) -> bool:
    if any(NUMBER.fullmatch(cell) or DATE_TIME.fullmatch(cell) for cell in first):
        return False
    if values == "counts":
        return not all(cell.casefold() in MISSING for cell in first)
    # States are text too, but unlike a heading they come again.
    return set(first).isdisjoint(chain.from_iterable(others))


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
