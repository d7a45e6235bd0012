"""A table's rows as typed columns, one block at a time. A bad row is named by its line."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.events.stamps import Field
from streamfit.formats.charsets import Warn
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import NumberSpelling, convert
from streamfit.formats.tables.columns import Layout, column_index
from streamfit.formats.tables.counts.spacing import ROWS_TO_JUDGE, IntervalChecks, counts_column
from streamfit.formats.tables.counts.whole import WholeCounts, parse_count
from streamfit.formats.tables.json.lines import json_rows
from streamfit.formats.tables.rows import Rows, split_rows
from streamfit.formats.tables.selection import Selection
from streamfit.formats.tables.time_column import TimeColumn
from streamfit.formats.times import NUMBER, UNIT_POWERS, parse_work
from streamfit.formats.wire.lines import check_name
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.errors import InputError

Texts = NDArray[np.str_]

# States checked for slips of spelling: more than any model has, and few enough to bound the notes.
_MAX_STATES_CHECKED = 100
_TRUE = ("1", "1.0", "true", "yes")
# A date that is well spelt but impossible. One that is only ambiguous needs an option, and is no bad row.
_IMPOSSIBLE_DATE = re.compile(r"line (\d+): (.* is not a (?:date|time)\b.*)", re.DOTALL)


class Table(NamedTuple):
    """Consecutive rows of one stream."""

    stream: str
    values: NDArray[np.int64 | np.float64]  # times in nanoseconds, or durations in seconds
    marks: Texts | None
    field: Field
    breaks: Flags  # true where the segment column changes
    unusable: Flags | None = None  # such a row's value means nothing
    resolution: float = 0.0  # the sampling interval in seconds, if the file gives it
    work: Floats | None = None


def read_tables(
    blocks: Iterable[TextBlock], layout: Layout, options: ReadOptions, warn: Warn
) -> Iterator[Table]:
    options = layout.options or options
    for note in layout.notes:
        warn(note)
    selection = Selection(options, warn)
    wanted = {name: column_index(name, set(), list(layout.header), layout.width) for name in selection.wanted}
    reader = _Reader(layout, options, selection, warn)
    for rows in (json_rows if layout.is_json else split_rows)(blocks, layout, selection):
        if wanted:
            rows = rows.take(selection.matching({name: rows.column(at or 0) for name, at in wanted.items()}))
        if rows.lines:
            yield from reader.read(rows)
    reader.finish()


class _Reader:
    """Types one file's rows. Rows that were asked for as times may turn out to be counts."""

    def __init__(self, layout: Layout, options: ReadOptions, selection: Selection, warn: Warn) -> None:
        self._layout, self._options, self._selection, self._warn = layout, options, selection, warn
        has_times = options.seconds is None and options.values in ("times", "counts")
        self._times = TimeColumn(layout.value, layout, options, warn) if has_times else None
        self._clock = (
            None if layout.clock is None else TimeColumn(layout.clock, layout, options, lambda _: None)
        )
        self._numbers = NumberSpelling(layout.separator, warn)
        self._work_numbers = NumberSpelling(layout.separator, warn)
        self._counts, self._checks = WholeCounts(options, warn), IntervalChecks(layout, options, warn)
        self._states: set[str] = set()
        self._last_segment: dict[str, str] = {}
        self._has_rows = False
        is_unmarked = layout.state is None and layout.size is None and options.size_column is None
        self._may_be_counts = options.values == "times" and is_unmarked and layout.work is None
        self._opening: tuple[Rows, Integers] | None = None

    def read(self, rows: Rows) -> Iterator[Table]:
        if self._selection.skips_bad_rows:
            rows = self._without_bad_cells(rows)
        rows, values, unusable = self._values(rows)
        if not rows.lines:
            return
        if self._may_be_counts:
            self._recognise_counts(rows, np.asarray(values, np.int64))
        if not self._has_rows:
            self._has_rows = True
            self._note_opening(rows, values)
        layout, default = self._layout, self._options.stream or DEFAULT_STREAM
        has_counts = self._options.values == "counts"
        field: Field = "count" if has_counts else "state" if layout.size is None else "size"
        if has_counts:
            marks, clock = self._read_counts(rows), self._times_of_counts(rows, values)
            self._checks.refuse_several_series(rows, clock)
        else:
            marks, clock = self._read_marks(rows), None
        segments = _names(rows, layout.segment, check_name)
        streams = _names(rows, layout.stream, lambda name: check_name(name) or default)
        work = self._read_work(rows)
        for stream, own in _by_stream(streams, default):
            breaks = np.zeros(len(values[own]), np.bool_)
            if segments is not None:
                names = segments[own]
                breaks = names != np.append(self._last_segment.get(stream, names[0]), names[:-1])
                self._last_segment[stream] = names[-1]
            if clock is not None:
                self._checks.note_holes(stream, clock[own], np.asarray(rows.lines)[own], breaks)
            own_values, own_marks = values[own], None if marks is None else marks[own]
            if has_counts and own_marks is not None:
                own_values, own_marks, breaks = self._counts.read(stream, own_values, own_marks, breaks)
            if len(own_values):
                own_unusable = None if unusable is None else unusable[own]
                own_work = None if work is None else work[own]
                yield Table(stream, own_values, own_marks, field, breaks, own_unusable, work=own_work)

    def finish(self) -> None:
        self._counts.finish()
        self._selection.finish(self._has_rows)
        if self._times:
            self._times.finish()

    def _values(self, rows: Rows) -> tuple[Rows, NDArray[np.int64 | np.float64], Flags | None]:
        layout = self._layout
        if self._times and rows.lines:
            return *self._read_times(self._times, rows), None
        if self._options.seconds is not None or not rows.lines:
            return rows, np.full(len(rows.lines), self._options.seconds or 0.0), None
        texts, unusable = rows.column(layout.value), None
        if layout.unusable is not None:
            unusable = np.array(convert(rows.column(layout.unusable), rows.lines, _is_unusable))
            texts = ["0" if skipped else text for text, skipped in zip(texts, unusable, strict=True)]
        return rows, _durations(rows, self._numbers.with_points(texts, rows.lines), layout.unit), unusable

    def _read_times(self, column: TimeColumn, rows: Rows) -> tuple[Rows, Integers]:
        texts, kept = column.texts(rows), list(range(len(rows.lines)))
        lines = rows.lines
        while kept:
            try:
                return rows.take(kept), column.read(texts, lines)
            except InputError as error:
                if not self._selection.skips_bad_rows or not (bad := _IMPOSSIBLE_DATE.fullmatch(str(error))):
                    raise
                self._selection.reject(int(bad[1]), bad[2])
                lines = list(lines)
                place = lines.index(int(bad[1]))
                texts = texts[:place] + texts[place + 1 :]
                del kept[place], lines[place]
        return rows.take(kept), np.empty(0, np.int64)

    def _without_bad_cells(self, rows: Rows) -> Rows:
        layout = self._layout
        parsers: list[tuple[int | None, Callable[[str], object]]] = [
            (layout.state, _count_as_spelt if self._options.values == "counts" else _state),
            (layout.size, _size),
            (layout.segment, check_name),
            (layout.stream, check_name),
            (layout.unusable, _is_unusable),
            (layout.work, lambda text: parse_work(text.replace(",", "."), layout.work_unit)),
        ]
        checks = [(rows.column(index), parse) for index, parse in parsers if index is not None]
        if self._times:
            checks.insert(0, (self._times.texts(rows), self._times.check))
        elif self._options.seconds is None:
            texts = rows.column(layout.value)
            if layout.unusable is not None:
                flags = rows.column(layout.unusable)
                texts = [
                    "0" if flag.casefold() in _TRUE else text for text, flag in zip(texts, flags, strict=True)
                ]
            checks.append((texts, lambda text: _duration(text.replace(",", "."))))
        kept = []
        for row, line in enumerate(rows.lines):
            try:
                for cells, parse in checks:
                    parse(cells[row])
                kept.append(row)
            except InputError as error:
                self._selection.reject(line, error)
        return rows.take(kept)

    def _recognise_counts(self, rows: Rows, times: Integers) -> None:
        """Where the first rows come singly, the verdict waits for more, and is then only a question."""
        if self._opening:
            rows, times = self._opening[0].followed_by(rows), np.append(self._opening[1], times)
        self._may_be_counts = len(times) < ROWS_TO_JUDGE
        self._opening = (rows, times) if self._may_be_counts else None
        if (column := counts_column(rows, times, self._layout, not self._has_rows)) is not None:
            self._may_be_counts = False
            self._layout = replace(self._layout, state=column, unused=())
            self._options = replace(self._options, values="counts")
            self._checks = IntervalChecks(self._layout, self._options, self._warn)
            self._warn(
                f"the rows are evenly spaced, so {self._layout.describe(column)} was read as the events "
                "in each interval, as with --values counts; --size-column none makes each row one event"
            )

    def _note_opening(self, rows: Rows, values: NDArray[Any]) -> None:
        layout = self._layout
        for note in layout.unused:
            self._warn(note)
        has_durations = self._options.values in ("gaps", "dwells")
        if has_durations and layout.unit is None and len(values) >= ROWS_TO_JUDGE and not (values % 1).any():
            self._warn(
                f"the {self._options.values} are whole numbers with no unit and were read as seconds, "
                f"{values.mean():,.6g} s on average; otherwise give --unit ms, us or ns"
            )

    def _read_marks(self, rows: Rows) -> NDArray[Any] | None:
        if self._layout.size is not None:
            return _names(rows, self._layout.size, _size)
        marks = _names(rows, self._layout.state, _state)
        if marks is not None and len(self._states) < _MAX_STATES_CHECKED:
            _note_suspect_states(np.unique(marks)[:_MAX_STATES_CHECKED].tolist(), self._states, self._warn)
        return marks

    def _read_work(self, rows: Rows) -> NDArray[Any] | None:
        if self._layout.work is None:
            return None
        texts = self._work_numbers.with_points(rows.column(self._layout.work), rows.lines)
        return np.array(convert(texts, rows.lines, cache(partial(parse_work, unit=self._layout.work_unit))))

    def _read_counts(self, rows: Rows) -> NDArray[Any] | None:
        assert self._layout.state is not None
        texts = self._numbers.with_points(rows.column(self._layout.state), rows.lines)
        return np.array(convert(texts, rows.lines, parse_count))

    def _times_of_counts(self, rows: Rows, values: NDArray[Any]) -> Integers | None:
        if self._times:
            return values
        try:
            return self._clock.read(self._clock.texts(rows), rows.lines) if self._clock else None
        except InputError as error:
            self._clock = None
            self._warn(f"the times could not be held against --interval: {error}")
            return None


def _names(rows: Rows, index: int | None, parse: Callable[[str], str]) -> Texts | None:
    """A column of names. Each distinct one is parsed once, unless a bad one needs its line found."""
    if index is None:
        return None
    texts = rows.column(index)
    try:
        parsed = {text: parse(text) for text in set(texts)}
    except InputError:
        return np.array(convert(texts, rows.lines, parse))
    return np.array([parsed[text] for text in texts])


def _count_as_spelt(text: str) -> float:
    return parse_count(text.replace(",", "."))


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


def _durations(rows: Rows, texts: list[str], unit: str | None) -> Floats:
    try:
        values = np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        values = np.array([math.nan])
    if not (np.isfinite(values) & (values >= 0)).all():
        values = np.array(convert(texts, rows.lines, _duration))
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
    if text.casefold() in _TRUE:
        return True
    raise InputError(f"unusable must be 0 or 1, false or true, no or yes; not {excerpt(text)}")


def _size(text: str) -> str:
    if not NUMBER.fullmatch(text) or not float(text).is_integer() or not 1 <= float(text) < 1e9:
        raise InputError(f"the batch size {excerpt(text)} is not a whole number from 1 up")
    return str(int(float(text)))
