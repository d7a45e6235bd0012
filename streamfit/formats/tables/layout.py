"""Working out, from a text file's first lines, how it is laid out."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Block
from streamfit.formats.tables.columns import (
    Layout,
    are_units,
    choose_columns,
    names_dwells,
    names_values,
    unit_in,
)
from streamfit.formats.tables.json_lines import as_rows, field_names
from streamfit.formats.times import NUMBER, excerpt
from streamfit.support.errors import InputError

# Titles and a header. More lines without a number suggest that the file is something else.
_MAX_HEADING_LINES = 20
# A spreadsheet's error in the first cell is a bad row, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_DATA = re.compile(
    rf"{NUMBER.pattern}|{DATE_TIME.pattern}|\d+,\d+|[+-]?(?i:nan|inf)|\d+[/.]\d+[/.]\d+.*|\d+:\d\d\S*"
)
_BLANK_SEPARATED = re.compile(rf'"[^"]*"|{DATE_TIME.pattern}(?!\S)|\S+')


def is_ignorable(line: str) -> bool:
    return not line.strip(' \t\xa0,;|"') or bool(_COMMENT.match(line))


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell[0].strip('"') for cell in _BLANK_SEPARATED.finditer(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{excerpt(line)} is not a row of a table: {error}") from None
    return [cell.strip() for cell in cells]


def find_layout(
    blocks: Iterator[Block], options: ReadOptions, warn: Warn
) -> tuple[Layout | None, Iterator[Block]]:
    """The table's layout, or None for wire lines, and the blocks from the first row of data on."""
    headings: dict[int, str] = {}
    comment = ""
    for block in blocks:
        lines = block.text.split("\n")
        header_row = _header_row(lines, options)
        for index, line in enumerate(lines):
            if is_ignorable(line):
                comment = line.strip("# ") if line.startswith("#") else comment
                continue
            if _holds_data(line, options):
                if index > header_row:
                    rest = Block(block.first_line + index, "\n".join(lines[index:]))
                    if line.lstrip().startswith("{"):
                        return _json_layout(rest, blocks, options)
                    heading = _header(headings, options) or _commented_header(comment, line, options)
                    layout = _layout(heading, line, options)
                    if layout and layout.doubt:
                        warn(layout.doubt)
                    return layout, chain([rest], blocks)
                warn(f"line {block.first_line + index}, above the header, was taken as a title")
            headings[block.first_line + index] = line
            if len(headings) > _MAX_HEADING_LINES:
                raise InputError(f"no {options.values} in the first lines, such as {excerpt(line)}")
    raise InputError(f"there are no {options.values} in it")


def has_dwell_header(block: Block, options: ReadOptions) -> bool:
    """Whether a line above the first row plainly names a state and a dwell."""
    if options.column is not None or options.size_column is not None:
        return False
    for index, line in enumerate(block.text.split("\n", _MAX_HEADING_LINES)[:-1]):
        if line.lstrip().startswith("{"):
            names = field_names(Block(block.first_line + index, line))
            return names_dwells([name.casefold() for name in names], options)
        if not is_ignorable(line) and _holds_data(line, options):
            break
        separator = find_separator(line)
        names = split_cells(line.lstrip("# ").casefold(), separator)
        # A title or a comment may use both words in a sentence.
        is_terse = separator is not None or len(names) == 2 or "unusable" in names
        if is_terse and names_dwells(names, options):
            return True
    return False


def find_separator(line: str) -> str | None:
    unquoted = re.sub(r'"[^"]*"', "", line.rstrip(" "))
    return next((separator for separator in "\t;,|" if separator in unquoted), None)


def _header_row(lines: list[str], options: ReadOptions) -> int:
    """The first line that names the values, if unlike rows lie above it: titles can hold numbers too."""
    rows = [index for index, line in enumerate(lines[:_MAX_HEADING_LINES]) if not is_ignorable(line)]
    for place, index in enumerate(rows[:-1]):
        below = lines[rows[place + 1]]
        if _holds_data(lines[index], options) or not _holds_data(below, options):
            continue
        names = split_cells(lines[index].casefold(), find_separator(lines[index]))
        named = any(
            names_values(options.values, name) or name == str(options.column).casefold() for name in names
        )
        if named:
            return index if all(_shape(lines[row]) != _shape(below) for row in rows[:place]) else -1
    return -1


def _header(headings: dict[int, str], options: ReadOptions) -> str:
    """The last line that names the values. Below it, a line with no number is units or a bad row."""
    header, separator = "", None
    names: list[str] = []
    stray = None
    for number, line in headings.items():
        cells = split_cells(line.casefold(), find_separator(line))
        is_terse = len(cells) == 1 or find_separator(line) is not None
        if any(
            names_values(options.values, cell) or cell == str(options.column).casefold() for cell in cells
        ):
            header, separator, names, stray = line, find_separator(line), cells if is_terse else [], None
        elif not names:
            header = line
        elif len(cells) == len(names) and are_units(cells):
            units = (
                f'"{name} {cell}"' if unit_in(cell) else f'"{name}"'
                for name, cell in zip(names, cells, strict=True)
            )
            header = (separator or " ").join(units)
        else:
            stray = stray or number
    if stray:
        raise InputError(f"line {stray}: {excerpt(headings[stray])} is below the header but has no number")
    return header


def _shape(line: str) -> list[tuple[bool, bool]]:
    cells = split_cells(line, find_separator(line))
    return [(bool(NUMBER.fullmatch(cell)), bool(_DATA.fullmatch(cell))) for cell in cells]


def _commented_header(comment: str, row: str, options: ReadOptions) -> str:
    """numpy's `savetxt` writes the header as a comment."""
    separator = find_separator(row)
    names = split_cells(comment.casefold(), separator)
    if options.values == "times" and not options.names_columns and separator is None and len(names) > 1:
        return ""
    fits = len(names) == len(split_cells(row, separator))
    return comment if fits and any(names_values(options.values, name) for name in names) else ""


def _json_layout(
    first: Block, others: Iterator[Block], options: ReadOptions
) -> tuple[Layout | None, Iterator[Block]]:
    blocks = chain([first], others)
    may_be_wire = options.values == "times" and not options.names_columns
    if may_be_wire and "time" in field_names(Block(first.first_line, first.text.partition("\n")[0])):
        return None, blocks
    names = field_names(first)
    layout = choose_columns(",", [name.casefold() for name in names], len(names), options)
    return replace(layout, width=len(names) + 1), as_rows(blocks, names)


def _holds_data(line: str, options: ReadOptions) -> bool:
    if line.lstrip().startswith("{"):
        return True
    separator = find_separator(line)
    cells = split_cells(line, separator)
    # Blanks also separate the words of a title, and a title may well have a number in it.
    if separator is None and not options.names_columns:
        cells = cells[: 2 if options.values == "dwells" else 1]
    return any(map(_DATA.fullmatch, cells)) or bool(_DATA.fullmatch(re.split(r"[\s,]", line.strip())[0]))


def _layout(heading: str, row: str, options: ReadOptions) -> Layout | None:
    may_be_wire = options.values == "times" and not options.names_columns
    separator = find_separator(row)
    # A cell's text may hold another separator.
    if (own := find_separator(heading)) and len(split_cells(row, own)) == len(split_cells(heading, own)):
        separator = own
    # Under a heading of one column, a comma in a number is a decimal comma.
    if re.fullmatch(r"-?\d+,\d+", row.strip()) and len(heading.split()) == 1 and not find_separator(heading):
        # Or the heading is a title, which a column given by number would show.
        if names_values(options.values, heading.casefold()) or not str(options.column).isdigit():
            separator = ";"
    elif separator == "," and DATE_TIME.fullmatch(row.strip()) and "," not in heading:
        separator = ";"
    cells, header = split_cells(row, separator), split_cells(heading, separator) if heading else []
    if len(cells) == 1:
        header = [heading.strip(' "')] if heading else []
    elif len(header) != len(cells):
        if len(header) > 1 and separator is not None:
            raise InputError(f"the header has {len(header)} columns but the first row has {len(cells)}")
        header = []
    if may_be_wire and not header and separator not in (";", "|") and '"' not in row:
        if separator == "," and _DATA.fullmatch(cells[1]):
            raise InputError(
                f"{excerpt(row)} has several numbers and no header. If the comma is a decimal one, "
                "add the header line 'time'; if it separates columns, number the times' column with --column"
            )
        return None
    layout = choose_columns(separator, [name.casefold() for name in header], len(cells), options)
    is_date = header and header[layout.value].casefold() in ("date", "datetime", "timestamp")
    if is_date and layout.unit is None and re.fullmatch(r"[345]\d{4}([.,]\d+)?", cells[layout.value]):
        raise InputError(
            f"{excerpt(cells[layout.value])} looks like a spreadsheet's day number; "
            "save the column as dates, or give --unit s if these are seconds"
        )
    return layout
