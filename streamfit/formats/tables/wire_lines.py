"""A file of wire lines under the options of a table, with a note of what its fields were read as."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.formats.date_order import DateResolver
from streamfit.formats.dates import DATE_TIME, DateReader
from streamfit.formats.options import ReadOptions, is_turned_off
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.counts.spacing import ROWS_TO_JUDGE, is_even
from streamfit.formats.tables.json.lines import fields_of
from streamfit.formats.tables.selection import Selection
from streamfit.formats.times import NUMBER, unit_power
from streamfit.formats.wire.from_file import read_wire_lines
from streamfit.formats.wire.lines import parse_line
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

_SEPARATOR = re.compile(r"[ \t]*+,[ \t]*+|[ \t]++")
_DATE = re.compile(rf'(?:^|(?<="time":")|(?<="time": ")){DATE_TIME.pattern}(?=[\s,"]|$)')
# The place in a plain line of each field that `--where` can name.
_PLACES = {"time": 0, "stream": 1, "mark": 2, "state": 2, "size": 2, "1": 0, "2": 1, "3": 2}
_MARK_NOTES = {
    "state": "the field 'state' was read as states; --state-column none leaves it out",
    "size": "the field 'size' was read as batch sizes; --size-column none leaves it out",
    "count": "the field 'count' was read as the events since the line before; "
    "--size-column none makes each line one event",
    "mark": "the third field, or 'mark', was read as states or batch sizes; "
    "--state-column none leaves it out",
}


def read_wire_file(
    blocks: Iterator[TextBlock], options: ReadOptions, warn: Warn
) -> Iterator[tuple[str, Stamps]]:
    selection = Selection(options, warn)
    dropped = _dropped_keys(options)
    if selection.wanted or dropped or options.skip_bad_rows:
        blocks = _edited(blocks, options, selection, dropped)
    first = next(blocks, TextBlock(1, ""))
    if options.stream is None and options.size_column is None:
        _refuse_counter(first, options)
    told: set[str] = set()
    has_rows = False
    for stream, stamps in read_wire_lines(chain([first], blocks), options, warn):
        has_rows = True
        if "stream" not in told and options.stream is None and stream != DEFAULT_STREAM:
            told.add("stream")
            warn(
                "the second field was read as a stream's name; give --column 1 if it is not one"
                if NUMBER.fullmatch(stream) and not first.text.lstrip().startswith("{")
                else "the second field, or 'stream', was read as streams; --stream-column none pools them"
            )
        if stamps.marks is not None and stamps.field not in told:
            told.add(stamps.field)
            warn(_MARK_NOTES[stamps.field])
        yield stream, stamps
    selection.finish(has_rows)


def _dropped_keys(options: ReadOptions) -> set[str]:
    keys = {"stream"} if is_turned_off(options.stream_column) else set()
    keys |= {"state", "mark"} if is_turned_off(options.state_column) else set()
    keys |= {"work"} if is_turned_off(options.work_column) else set()
    return keys | ({"size", "count", "mark"} if is_turned_off(options.size_column) else set())


def _refuse_counter(block: TextBlock, options: ReadOptions) -> None:
    """Evenly spaced lines whose second field is a changing number are no streams."""
    lines = [line.strip() for line in block.text.split("\n", 1000)[:-1]]
    rows = [_plain_fields(line) for line in lines if line and not line.startswith(("#", "{"))]
    if len(rows) < ROWS_TO_JUDGE or not all(len(row) == 2 and NUMBER.fullmatch(row[1]) for row in rows):
        return
    times = np.empty(0, np.int64)
    with suppress(InputError):  # reported when the line is read
        text = "".join(f"{row[0]}\n" for row in rows)
        batches = read_wire_lines(iter([TextBlock(1, text)]), options, lambda _: None)
        times = np.concatenate([stamps.times for _, stamps in batches])
    if len({row[1] for row in rows}) > 1 and is_even(times):
        raise InputError(
            "the lines are evenly spaced and their second field is a number, so they look like a counter's. "
            "Give --values counts if it counts each interval's events, --values totals if it is a running "
            "total, or --size-column none if it names a stream"
        )


def _plain_fields(line: str) -> list[str]:
    date = _DATE.match(line)
    time = date[0] if date else ""
    rest, *names = _SEPARATOR.split(line[len(time) :])
    return [time + rest, *names]


def _edited(
    blocks: Iterable[TextBlock], options: ReadOptions, selection: Selection, dropped: set[str]
) -> Iterator[TextBlock]:
    """A line that is left out becomes a blank one, so that the others keep their numbers."""
    for block in blocks:
        checks = options.skip_bad_rows and WireParser(options.unit).feed(block.text.encode()).first_error
        if not (checks or selection.wanted or dropped):
            yield block
            continue
        lines = [line.strip() for line in block.text.split("\n")]
        for row, line in enumerate(lines):
            if not line or line.startswith("#"):
                continue
            try:
                lines[row] = _edited_line(line, selection, dropped)
                if checks:
                    _check(lines[row], options)
            except InputError as error:
                selection.reject(block.first_line + row, error)
                lines[row] = ""
        yield TextBlock(block.first_line, "\n".join(lines))


def _check(line: str, options: ReadOptions) -> None:
    if date := _DATE.search(line):
        try:
            DateReader(DateResolver(options.date_order), options.timezone, lambda _: None).read(
                [date[0]], [0]
            )
        except InputError as error:
            raise InputError(str(error).removeprefix("line 0: ")) from None
        line = line.replace(date[0], "0", 1)
    parse_line(line.encode(), unit_power(options.unit))


def _edited_line(line: str, selection: Selection, dropped: set[str]) -> str:
    if line.startswith("{"):
        fields = {name.casefold(): text for name, text in fields_of(line).items()}
        if any(fields.get(name, "").startswith("[") for name in selection.wanted):
            raise InputError("--where cannot choose among the events of one line")
        cells = {name: [fields.get(name, "")] for name in selection.wanted}
        if not dropped.isdisjoint(fields):
            try:
                record = json.loads(line, parse_float=lambda text: text.removesuffix(".0"))
            except ValueError as error:
                raise InputError(f"bad JSON: {error}") from None
            line = json.dumps({key: value for key, value in record.items() if key not in dropped})
    else:
        parts = _plain_fields(line)
        cells = {
            name: [[*parts, "", ""][_PLACES[name]] if name in _PLACES else ""] for name in selection.wanted
        }
        if dropped and 1 < len(parts) <= 3:
            parts[1] = DEFAULT_STREAM if "stream" in dropped else parts[1]
            line = " , ".join(parts[:2] if "mark" in dropped else parts)
    return line if not cells or selection.matching(cells) else ""
