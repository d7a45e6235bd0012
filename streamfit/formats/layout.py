"""Working out, from a text file's first lines, how it is laid out and which column holds what."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

from streamfit.errors import InputError
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Block
from streamfit.formats.times import ISO_8601, NUMBER, UNIT_POWERS, excerpt

# Titles and a header. More lines without a number suggest that the file is something else.
_MAX_HEADING_LINES = 20
_VALUE_WORDS = {
    "times": {"time", "times", "timestamp", "datetime", "date", "t", "ts", "epoch"},
    "gaps": {"gap", "gaps", "interarrival", "iat", "interval", "delta", "dt", "duration"},
    "dwells": {"dwell", "dwells", "duration", "durations", "length", "sojourn"},
}
STATE_NAMES = {"state", "states", "class", "level", "label", "mark"}
# A bare "size" is more often a packet's bytes than a number of events.
_SIZE_NAMES = {"batch_size"}
_DATA = re.compile(rf"{NUMBER.pattern}|{ISO_8601.pattern}|\d+,\d+|[+-]?(?i:nan|inf)|\d+[/.]\d+[/.]\d+.*")
_BLANK_SEPARATED = re.compile(rf'"[^"]*"|{ISO_8601.pattern}(?!\S)|\S+')


@dataclass(frozen=True)
class Layout:
    """A table's separator (None for blanks), its number of columns, and which of them to read."""

    separator: str | None
    width: int
    unit: str | None
    value: int
    state: int | None = None
    size: int | None = None
    segment: int | None = None
    stream: int | None = None


def is_ignorable(line: str) -> bool:
    return not line.strip(" \t,;") or line.lstrip().startswith("#")


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell[0].strip('"') for cell in _BLANK_SEPARATED.finditer(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{excerpt(line)} is not a row of a table: {error}") from None
    return [cell.strip() for cell in cells]


def find_layout(blocks: Iterator[Block], options: ReadOptions) -> tuple[Layout | None, Iterator[Block]]:
    """The table's layout, or None for wire lines, and the blocks from the first row of data on."""
    headings: list[str] = []
    for block in blocks:
        lines = block.text.split("\n")
        for index, line in enumerate(lines):
            if is_ignorable(line):
                continue
            if _holds_data(line, options):
                rest = Block(block.first_line + index, "\n".join(lines[index:]))
                return _layout(headings[-1] if headings else "", line, options), chain([rest], blocks)
            headings.append(line)
            if len(headings) > _MAX_HEADING_LINES:
                raise InputError(f"no {options.values} in the first lines, such as {excerpt(line)}")
    raise InputError(f"there are no {options.values} in it")


def find_separator(line: str) -> str | None:
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((separator for separator in "\t;," if separator in unquoted), None)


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
    if row.lstrip().startswith("{"):
        if not may_be_wire:
            raise InputError("JSON lines hold times and have no columns; leave out --values and the columns")
        return None
    separator = find_separator(row)
    cells, header = split_cells(row, separator), split_cells(heading, separator) if heading else []
    if len(cells) == 1:
        header = [heading.strip(' "')] if heading else []
    elif len(header) != len(cells):
        if len(header) > 1 and separator is not None:
            raise InputError(f"the header has {len(header)} columns but the first row has {len(cells)}")
        header = []
    if may_be_wire and not header and separator != ";" and '"' not in row:
        if separator == "," and _DATA.fullmatch(cells[1]):
            raise InputError(
                f"{excerpt(row)} has several numbers and no header; name the times with --column "
                "(decimal commas need semicolons between columns)"
            )
        return None
    return _choose_columns(separator, [name.casefold() for name in header], len(cells), options)


def column_index(
    column: str | int | None, usual_names: set[str], header: list[str], width: int
) -> int | None:
    if column is None:
        return next((index for index, name in enumerate(header) if name in usual_names), None)
    if (name := str(column).casefold()) in header:
        return header.index(name)
    if name in map(str, range(1, width + 1)):
        return int(name) - 1
    raise InputError(f"there is no column {column!r}; the columns are {_listed(header, width)}")


def time_columns(header: list[str]) -> list[int]:
    return [index for index, name in enumerate(header) if _VALUE_WORDS["times"].intersection(_words(name))]


def _choose_columns(separator: str | None, header: list[str], width: int, options: ReadOptions) -> Layout:
    find = partial(column_index, header=header, width=width)
    has_states = options.values != "gaps" and options.size_column is None
    state = find(options.state_column, STATE_NAMES) if has_states else None
    size = find(options.size_column, _SIZE_NAMES) if state is None else None
    segment, stream = find(options.segment_column, set()), find(None, {"stream"})
    value = find(options.column, set())
    free = [index for index in range(width) if index not in (value, state, size, segment, stream)]
    if value is None:
        value = _value_column(header, width, free, options.values, state is None)
    if options.values == "dwells" and state is None:
        state, size = next((index for index in free if index != value), None), None
        if state is None:
            raise InputError("dwells need two columns: the state, then the duration")
    unit = options.unit or (unit_in(header[value]) if header else None)
    return Layout(separator, width, unit, value, state, size, segment, stream)


def _value_column(header: list[str], width: int, free: list[int], values: str, stateless: bool) -> int:
    named = [index for index in free if header and _VALUE_WORDS[values].intersection(_words(header[index]))]
    if len(named) == 1:
        return named[0]
    if not named and values == "dwells" and stateless and len(free) > 1:
        return free[1]
    if len(free) == 1:
        return free[0]
    raise InputError(f"which column holds the {values}? Give --column one of {_listed(header, width)}")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name)


def unit_in(name: str) -> str | None:
    """The unit in a heading such as `dwell_ms` or `Time (us)`."""
    return next((word for word in _words(name)[-1:] if word in UNIT_POWERS), None)


def _listed(header: list[str], width: int) -> str:
    return ", ".join(map(excerpt, header)) if header else f"1 to {width}"
