"""JSON Lines with field names of their own, as the rows of a table."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import NO_COLUMN, ReadOptions
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.columns import Layout, is_moment, time_columns
from streamfit.formats.tables.exports import layout_of
from streamfit.formats.tables.rows import Rows
from streamfit.formats.tables.selection import Selection
from streamfit.formats.wire.lines import load_json
from streamfit.support.errors import InputError

_WIRE_KEYS = {"time", "stream", "state", "size", "count", "mark", "break", "work"}
# Records without a time that may open a file, as k6's declarations of its metrics do.
_MAX_OPENING_LINES = 20
# What the wire would make of these fields, and the option that does the same for a table.
_WIRE_READINGS = {
    "size": "--size-column size reads it as batch sizes",
    "count": "--values counts reads it as the events in each interval",
}


def first_values(block: TextBlock) -> dict[str, str]:
    """Each field of the block's records, with its first value. A nested one is named like `event.time`."""
    values: dict[str, str] = {}
    for _, line in _lines(block):
        with suppress(InputError):  # reported when its row is read
            for name, text in fields_of(line).items():
                values.setdefault(name, text)
    return values


def find_json_layout(
    first: TextBlock, others: Iterator[TextBlock], options: ReadOptions
) -> tuple[Layout | None, Iterator[TextBlock]]:
    """The layout, or None for wire lines."""
    values = first_values(first)
    while (
        options.values == "times"
        and options.column is None
        and not time_columns([name.casefold() for name in values])
        and first.text.count("\n") < _MAX_OPENING_LINES
        and (block := next(others, None))
    ):
        first = TextBlock(first.first_line, first.text + block.text)
        values = first_values(first)
    blocks = chain([first], others)
    if not values:
        number, line = next(_lines(first))
        try:
            fields_of(line)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        raise InputError(f"there are no {options.values} in it")
    is_unguided = options.values == "times" and not options.names_columns and "time" in values
    if is_unguided and _is_wire(values):
        return None, blocks
    # A field that the user names may first come in a later block.
    known = {name.casefold() for name in values}
    values |= {name: "" for name in options.conditions if name not in known and not name.isdigit()}
    layout = layout_of(",", list(values), list(values.values()), options)
    if is_unguided:
        if layout.state is not None or layout.size is not None:  # the wire knows no `level` or `batch_size`
            unmarked = replace(options, state_column=NO_COLUMN, size_column=NO_COLUMN)
            layout = replace(layout_of(",", list(values), list(values.values()), unmarked), options=options)
        unused = [
            f"the field {name!r} was not used; {remedy}"
            for name, remedy in _WIRE_READINGS.items()
            if name in values and options.size_column is None
        ]
        layout = replace(layout, unused=(*layout.unused, *unused))
    return replace(layout, is_json=True), blocks


def _is_wire(values: dict[str, str]) -> bool:
    """Wire lines may have other keys. But other keys beside a date show a log, whose `size` is no batch."""
    if values.keys() <= _WIRE_KEYS or values["time"].startswith("[") or "break" in values:
        return True
    names = list(values)
    has_moment = any(is_moment(values[names[index]]) for index in time_columns([*map(str.casefold, names)]))
    if DATE_TIME.match(values["time"]) or (has_moment and not is_moment(values["time"])):
        return False
    return not values.keys().isdisjoint({"state", "size", "count", "mark"})


def json_rows(blocks: Iterable[TextBlock], layout: Layout, selection: Selection) -> Iterator[Rows]:
    for block in blocks:
        lines, records = [], []
        for number, line in _lines(block):
            try:
                records.append(fields_of(line))
                lines.append(number)
            except InputError as error:
                selection.reject(number, error)
        yield _rows_of(lines, records, layout.names)


def _rows_of(lines: list[int], records: list[dict[str, str]], names: tuple[str, ...]) -> Rows:
    def column(index: int) -> list[str]:
        name = names[index]
        if not any(name in record for record in records):
            name = next((key for record in records for key in record if key.casefold() == name), name)
        return [record.get(name, "") for record in records]

    return Rows(lines, column)


def _lines(block: TextBlock) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(block.text.split("\n"), block.first_line):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def fields_of(line: str) -> dict[str, str]:
    record = load_json(line)
    if not isinstance(record, dict):
        raise InputError("each line must be one JSON object")
    return dict(_flattened(record, ""))


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        # tshark puts each field in an array. On the wire, an array of times may have any length.
        if isinstance(value, list) and len(value) == 1 and prefix:
            value = value[0]
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = str(int(value) if isinstance(value, bool) else value)
            yield prefix + key, text.replace("\n", "\\n").replace("\r", "\\r")
