"""Working out, from a text file's first lines, how it is laid out."""

import re
from collections.abc import Iterator
from itertools import chain

from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import ReadOptions, names_column
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import (
    DATA_CELL,
    ends_in_quotes,
    find_separator,
    is_ignorable,
    split_cells,
)
from streamfit.formats.tables.columns import (
    Layout,
    is_dwell_header,
    is_heading_for,
    is_row_of_units,
    unit_in,
)
from streamfit.formats.tables.exports import layout_of
from streamfit.formats.tables.json.lines import find_json_layout, first_values
from streamfit.formats.times import NUMBER
from streamfit.support.errors import InputError

# Titles and a header. More lines without a number suggest that the file is something else.
MAX_HEADING_LINES = 20


def find_layout(
    blocks: Iterator[TextBlock], options: ReadOptions, warn: Warn
) -> tuple[Layout | None, Iterator[TextBlock]]:
    """The table's layout, or None for wire lines, and the blocks from the first row of data on."""
    headings: dict[int, str] = {}
    comment = ""
    for block in blocks:
        lines = block.text.split("\n")
        header_row = find_header_row(lines, options)
        for index, line in enumerate(lines):
            if is_ignorable(line):
                comment = line.strip("# ") if line.startswith("#") else comment
                continue
            if holds_data(line, options):
                if index > header_row:
                    rest = TextBlock(block.first_line + index, "\n".join(lines[index:]))
                    if line.lstrip().startswith("{"):
                        return find_json_layout(rest, blocks, options)
                    heading = _header_among(headings, options, warn) or _commented_header(
                        comment, line, options
                    )
                    return _layout_of_first_row(heading, line, options), chain([rest], blocks)
                warn(f"line {block.first_line + index}, above the header, was taken as a title")
            headings[block.first_line + index] = line
            if len(headings) > MAX_HEADING_LINES:
                raise InputError(f"no {options.values} in the first lines, such as {excerpt(line)}")
    raise InputError(f"there are no {options.values} in it")


def has_dwell_header(block: TextBlock, options: ReadOptions) -> bool:
    """Whether a line above the first row plainly names a state and a dwell."""
    if options.column is not None or names_column(options.size_column):
        return False
    for index, line in enumerate(block.text.split("\n", MAX_HEADING_LINES)[:-1]):
        if line.lstrip().startswith("{"):
            names = list(first_values(TextBlock(block.first_line + index, line)))
            return is_dwell_header([name.casefold() for name in names], options)
        if not is_ignorable(line) and holds_data(line, options):
            break
        separator = find_separator(line)
        names = split_cells(line.lstrip("# ").casefold(), separator)
        # A title or a comment may use both words in a sentence.
        is_not_a_sentence = separator is not None or len(names) == 2 or "unusable" in names
        if is_not_a_sentence and is_dwell_header(names, options):
            return True
    return False


def find_header_row(lines: list[str], options: ReadOptions) -> int:
    """The index of the first line that names the values and has data below it, or -1.

    A title above the header may hold a number, and is then not a row. But if a line above has the same
    types of cell as the row below, the data began earlier, and the answer is -1.
    """
    rows = [index for index, line in enumerate(lines[:MAX_HEADING_LINES]) if not is_ignorable(line)]
    for place, index in enumerate(rows[:-1]):
        below = lines[rows[place + 1]]
        if holds_data(lines[index], options) or not holds_data(below, options):
            continue
        names = split_cells(lines[index].casefold(), find_separator(lines[index]))
        named = any(
            is_heading_for("times" if options.on_grid else options.values, name)
            or name == str(options.column).casefold()
            for name in names
        )
        if named:
            return index if all(_cell_types(lines[row]) != _cell_types(below) for row in rows[:place]) else -1
    return -1


def _header_among(headings: dict[int, str], options: ReadOptions, warn: Warn) -> str:
    """The header, of the lines above the first row: the last that names the values, or else the last.

    A row of units below it is joined to its names. Any other line below it is a bad row.
    """
    header, separator = "", None
    names: list[str] = []
    bad_line = None
    for number, line in headings.items():
        cells = split_cells(line.casefold(), find_separator(line))
        is_not_a_sentence = len(cells) == 1 or find_separator(line) is not None
        if any(
            is_heading_for(options.values, cell) or cell == str(options.column).casefold() for cell in cells
        ):
            header, separator, names, bad_line = (
                line,
                find_separator(line),
                cells if is_not_a_sentence else [],
                None,
            )
        elif not names:
            header = line
        elif len(cells) == len(names) and is_row_of_units(cells):
            units = (
                f'"{name} {cell}"' if unit_in(cell) else f'"{name}"'
                for name, cell in zip(names, cells, strict=True)
            )
            header = (separator or " ").join(units)
        else:
            bad_line = bad_line or number
    if bad_line:
        problem = f"line {bad_line}: {excerpt(headings[bad_line])} is below the header but has no number"
        if not options.skip_bad_rows:
            raise InputError(problem)
        warn(f"{problem}; left out {sum(number >= bad_line for number in headings)} bad row(s) from there")
    return header


def _cell_types(line: str) -> list[tuple[bool, bool]]:
    """For each cell, whether it is a number, and whether it is data of any type."""
    cells = split_cells(line, find_separator(line))
    return [(bool(NUMBER.fullmatch(cell)), bool(DATA_CELL.fullmatch(cell))) for cell in cells]


def _commented_header(comment: str, row: str, options: ReadOptions) -> str:
    """numpy's `savetxt` writes the header as a comment."""
    separator = find_separator(row)
    names = split_cells(comment.casefold(), separator)
    if options.values == "times" and not options.names_columns and separator is None and len(names) > 1:
        return ""
    fits = len(names) == len(split_cells(row, separator))
    return comment if fits and any(is_heading_for(options.values, name) for name in names) else ""


def holds_data(line: str, options: ReadOptions) -> bool:
    if line.lstrip().startswith("{"):
        return True
    separator = find_separator(line)
    cells = split_cells(line, separator)
    # Blanks also separate the words of a title, and a title may well have a number in it.
    if separator is None and not options.names_columns:
        cells = cells[: 2 if options.values == "dwells" else 1]
    return any(map(DATA_CELL.fullmatch, cells)) or bool(
        DATA_CELL.fullmatch(re.split(r"[\s,]", line.strip())[0])
    )


def _layout_of_first_row(heading: str, row: str, options: ReadOptions) -> Layout | None:
    """None if the row is a wire line."""
    may_be_wire = options.values == "times" and not options.names_columns
    separator = find_separator(row)
    # A cell's text may hold another separator.
    if (header_separator := find_separator(heading)) and len(split_cells(row, header_separator)) == len(
        split_cells(heading, header_separator)
    ):
        separator = header_separator
    # Under a heading of one column, a comma in a number is a decimal comma.
    if re.fullmatch(r"-?\d+,\d+", row.strip()) and len(heading.split()) == 1 and not find_separator(heading):
        # Unless the heading names no values and --column is a number: then it is a title over two columns.
        if is_heading_for(options.values, heading.casefold()) or not str(options.column).isdigit():
            separator = ";"
    elif separator == "," and DATE_TIME.fullmatch(row.strip()) and "," not in heading:
        separator = ";"
    cells, header = split_cells(row, separator), split_cells(heading, separator) if heading else []
    # The row may go on in the next line, or be a bad one that is to be skipped.
    if header_separator and (
        ends_in_quotes(row, header_separator) or (options.skip_bad_rows and len(cells) != len(header))
    ):
        separator, header = header_separator, split_cells(heading, header_separator)
        cells = (split_cells(row, separator) + [""] * len(header))[: len(header)]
    if len(cells) == 1:
        header = [heading.strip(' "')] if heading else []
    elif len(header) != len(cells):
        if len(header) > 1 and separator is not None:
            raise InputError(f"the header has {len(header)} columns but the first row has {len(cells)}")
        header = []
    if may_be_wire and not header and separator not in (";", "|") and '"' not in row:
        if separator == "," and DATA_CELL.fullmatch(cells[1]):
            raise InputError(
                f"{excerpt(row)} has several numbers and no header. If the comma is a decimal one, "
                "add the header line 'time'; if it separates columns, number the times' column with --column"
            )
        return None
    return layout_of(separator, header, cells, options)
