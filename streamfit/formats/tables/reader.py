"""A table's rows as typed columns, one block at a time. A bad row is named by its line."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamfit.events.stamps import Field
from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME, DateReader
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import is_ignorable, split_cells
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.intervals import count_label
from streamfit.formats.times import NUMBER, UNIT_POWERS, parse_time, unit_power
from streamfit.formats.wire.lines import check_name
from streamfit.formats.wire.protocol import DEFAULT_STREAM, MAX_LINE_BYTES
from streamfit.formats.wire.scanner import scan
from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.errors import InputError

Texts = NDArray[np.str_]
Value = TypeVar("Value")

# States checked for slips of spelling: more than any model has, and few enough to bound the notes.
_MAX_STATES_CHECKED = 100
_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")


class Table(NamedTuple):
    """Consecutive rows of one stream."""

    stream: str
    values: NDArray[np.int64 | np.float64]  # times in nanoseconds, or durations in seconds
    marks: Texts | None
    field: Field
    breaks: Flags  # true where the segment column changes
    unusable: Flags | None = None  # such a row's value means nothing


class _Rows(NamedTuple):
    """A block's rows, as text."""

    lines: Sequence[int]  # each row's line number
    cells: list[str]  # row after row
    width: int

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]

    def convert(self, texts: list[str], parse: Callable[[str], Value]) -> list[Value]:
        values: list[Value] = []
        try:
            values.extend(map(parse, texts))
        except InputError as error:
            raise InputError(f"line {self.lines[len(values)]}: {error}") from None
        return values

    def names(self, index: int | None, parse: Callable[[str], str]) -> Texts | None:
        """A column of names. Each distinct one is parsed once, unless a bad one needs its line found."""
        if index is None:
            return None
        texts = self.column(index)
        try:
            parsed = {text: parse(text) for text in set(texts)}
        except InputError:
            return np.array(self.convert(texts, parse))
        return np.array([parsed[text] for text in texts])


def read_tables(
    blocks: Iterable[TextBlock], layout: Layout, options: ReadOptions, warn: Warn
) -> Iterator[Table]:
    dates = DateReader(options.date_order, options.timezone, warn)
    states: set[str] = set()
    has_dates: bool | None = None
    default_stream, counts = options.stream or DEFAULT_STREAM, options.values == "counts"
    last_segment: dict[str, str] = {}
    field: Field = "count" if counts else "state" if layout.size is None else "size"
    for block in blocks:
        rows = _split_regular(block, layout) or _split_by_line(block, layout)
        if not rows.lines:
            continue
        texts = rows.column(layout.value)
        unusable = None
        if layout.unusable is not None:
            unusable = np.array(rows.convert(rows.column(layout.unusable), _is_unusable))
            texts = ["0" if skipped else text for text, skipped in zip(texts, unusable, strict=True)]
        if layout.date is not None and ":" in texts[0] and not DATE_TIME.match(texts[0]):
            texts = [f"{day} {time}" for day, time in zip(rows.column(layout.date), texts, strict=True)]
        if has_dates is None:
            has_dates = bool(DATE_TIME.match(texts[0].strip()))
            if options.seconds is None and not has_dates:
                _check_commas(rows, texts, layout.separator, warn)
        if not has_dates and options.seconds is None:
            texts = _with_decimal_points(rows, texts)
        values: NDArray[np.int64 | np.float64]
        if options.seconds is not None:
            values = np.full(len(texts), options.seconds)
        elif counts or options.values == "times":
            values = dates.read(texts, rows.lines) if has_dates else _times(rows, texts, layout.unit)
        else:
            values = _durations(rows, texts, layout.unit)
        parse = count_label if counts else _state
        marks = rows.names(layout.state, parse) if layout.size is None else rows.names(layout.size, _size)
        if marks is not None and field == "state" and len(states) < _MAX_STATES_CHECKED:
            _note_suspect_states(np.unique(marks)[:_MAX_STATES_CHECKED].tolist(), states, warn)
        segments = rows.names(layout.segment, check_name)
        streams = rows.names(layout.stream, lambda name: check_name(name) or default_stream)
        for stream, stream_rows in _by_stream(streams, default_stream):
            breaks = np.zeros(len(values[stream_rows]), np.bool_)
            if segments is not None:
                names = segments[stream_rows]
                breaks = names != np.append(last_segment.get(stream, names[0]), names[:-1])
                last_segment[stream] = names[-1]
            flags = None if unusable is None else unusable[stream_rows]
            yield Table(
                stream,
                values[stream_rows],
                None if marks is None else marks[stream_rows],
                field,
                breaks,
                flags,
            )


def _check_commas(rows: _Rows, texts: list[str], separator: str | None, warn: Warn) -> None:
    """Semicolons go with decimal commas. Elsewhere, 1,234 may be a thousand times as much."""
    commas = [row for row, text in enumerate(texts) if "," in text]
    if commas and all(_MAYBE_THOUSANDS.fullmatch(texts[row]) for row in commas):
        place = f"line {rows.lines[commas[0]]}: the comma in {excerpt(texts[commas[0]])}"
        if separator != ";":
            raise InputError(f"{place} could mark decimals or thousands; save plain numbers with a point")
        warn(f"{place} was read as a decimal comma")


def _with_decimal_points(rows: _Rows, texts: list[str]) -> list[str]:
    joined = "\n".join(texts)
    if "," not in joined:
        return texts
    if "." in joined:
        row = max(next(row for row, text in enumerate(texts) if sign in text) for sign in ",.")
        raise InputError(
            f"line {rows.lines[row]}: with {excerpt(texts[row])} the column has both commas and points; "
            "save it without thousands separators"
        )
    return joined.replace(",", ".").split("\n")


def _note_suspect_states(found: list[str], seen: set[str], warn: Warn) -> None:
    def plain(state: str) -> str:
        return unicodedata.normalize("NFKC", state).casefold().rstrip(".")

    for state in sorted(set(found) - seen):
        if plain(state) in ("total", "sum"):
            warn(f"{excerpt(state)} was read as a state; if it is a row of totals, remove it")
        if similar := next((other for other in sorted(seen) if plain(other) == plain(state)), None):
            warn(f"{excerpt(similar)} and {excerpt(state)} were read as different states")
        seen.add(state)


def _by_stream(streams: Texts | None, default_stream: str) -> Iterable[tuple[str, slice | Integers]]:
    if streams is None:
        return [(default_stream, slice(None))]
    order = np.argsort(streams, kind="stable")
    names, starts = np.unique(streams[order], return_index=True)
    return zip(names.tolist(), np.split(order, starts[1:]), strict=True)


def _split_regular(block: TextBlock, layout: Layout) -> _Rows | None:
    """All cells in one split, if every line is a full row with nothing to skip, unquote or trim."""
    text, separator = block.text, layout.separator or " "
    if any(letter in text for letter in '"#') or (layout.separator is None and "\t" in text):
        return None
    data = np.frombuffer(text.encode(), np.uint8)
    ends = data[(data == ord(separator)) | (data == ord("\n"))]
    row = np.frombuffer((separator * (layout.width - 1) + "\n").encode(), np.uint8)
    if len(ends) % layout.width or (ends.reshape(-1, layout.width) != row).any():
        return None
    cells = text[:-1].replace("\n", separator).split(separator)
    if not text.isascii() or (layout.separator is not None and (" " in text or "\t" in text)):
        cells = [cell.strip() for cell in cells]
    rows = _Rows(range(block.first_line, block.first_line + len(cells) // layout.width), cells, layout.width)
    return rows if all(cells if layout.separator is None else rows.column(layout.value)) else None


def _split_by_line(block: TextBlock, layout: Layout) -> _Rows:
    lines, cells = [], []
    for number, line in enumerate(block.text.split("\n"), block.first_line):
        if not is_ignorable(line):
            row = split_cells(line, layout.separator)
            if len(row) > layout.width and not any(row[layout.width :]):
                del row[layout.width :]
            if len(row) != layout.width:
                raise InputError(f"line {number}: expected {layout.width} column(s) in {excerpt(line)}")
            lines.append(number)
            cells += row
    return _Rows(lines, cells, layout.width)


def _times(rows: _Rows, texts: list[str], unit: str | None) -> Integers:
    power = unit_power(unit)
    scanned = scan("\n".join([*texts, ""]).encode(), power, MAX_LINE_BYTES)
    if not scanned.deferred and len(scanned.names) == 1:
        return scanned.times
    return np.array(rows.convert(texts, lambda text: parse_time(text, power)), np.int64)


def _durations(rows: _Rows, texts: list[str], unit: str | None) -> Floats:
    try:
        values = np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        values = np.array([math.nan])
    if not (np.isfinite(values) & (values >= 0)).all():
        values = np.array(rows.convert(texts, _duration))
    return np.asarray(values / 10 ** (9 - UNIT_POWERS[unit or "s"]))


def _duration(text: str) -> float:
    if not NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
        raise InputError(f"{excerpt(text)} is not a finite number")
    if value < 0:
        raise InputError(f"the duration {text} is negative")
    return value


def _state(text: str) -> str:
    if not text:
        raise InputError("the state is missing")
    # numpy and spreadsheets write the label 1 as 1.0 or 1.000e+00.
    if NUMBER.fullmatch(text) and "." in text and float(text).is_integer():
        text = str(int(float(text)))
    return check_name(text)


def _is_unusable(text: str) -> bool:
    if text.casefold() in ("", "0", "0.0", "false", "no"):
        return False
    if text.casefold() in ("1", "1.0", "true", "yes"):
        return True
    raise InputError(f"unusable must be 0 or 1, false or true, no or yes; not {excerpt(text)}")


def _size(text: str) -> str:
    if not NUMBER.fullmatch(text) or not float(text).is_integer() or not 1 <= float(text) < 1e9:
        raise InputError(f"the batch size {excerpt(text)} is not a whole number from 1 up")
    return str(int(float(text)))
