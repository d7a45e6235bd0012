"""A log's lines as events, one block at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.formats.logs import scanner
from streamfit.formats.logs.calendar import Calendar
from streamfit.formats.logs.fields import Layout, field_names, field_of, find_layout
from streamfit.formats.logs.placing import TIME_KEYS, Timing, find_timing, scan_lines
from streamfit.formats.logs.recognition import FIELDS_HEADER, SAMPLE_LINES
from streamfit.formats.logs.scanner import SPELLING, Place, scan
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import split_cells
from streamfit.formats.tables.columns import work_unit_in
from streamfit.formats.times import parse_work
from streamfit.formats.wire.lines import check_name
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.arrays import Flags, Floats, Integers
from streamfit.support.errors import InputError

# Lines with a time in another spelling or place are more than quotations in stack traces when this many
# come with no event between them, or when they are this share of all lines with a time.
_MISSED_IN_A_ROW, _MISSED_SHARE = 20, 0.1
# A message lists this many of a log's fields.
_LISTED_FIELDS = 40


class LogReader:
    """Reads one log. `describe` is told where the times came from."""

    def __init__(self, options: ReadOptions, warn: Warn, describe: Callable[[str], None]) -> None:
        unused = (options.state_column, options.size_column, options.segment_column)
        if options.unit or any(_name(column) for column in unused):
            raise InputError(
                "a log gives times alone; leave out --unit and the columns of states, sizes and segments"
            )
        self._options, self._warn, self._describe = options, warn, describe
        self._column, self._stream_column = _name(options.column), _name(options.stream_column)
        self._work_column = _name(options.work_column)
        self._work_unit = options.work_unit or work_unit_in(self._work_column or "")
        self._wanted: dict[str, set[str]] = {}
        for condition in options.where:
            name, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f"--where takes FIELD=VALUE; not {condition!r}")
            self._wanted.setdefault(name.strip().casefold(), set()).add(value)
        self._header: list[str] = []
        self._separator: str | None = None
        self._layout: Layout | None = None
        self._reading: tuple[Timing, Calendar] | None = None
        self._examples: dict[str, str] = {}  # a value of each field that was asked for
        self._first_line = ""
        self._timed = self._kept = self._untimed = self._missed = self._missed_in_a_row = 0
        self._first_untimed = self._first_missed = ""
        self._said_missed, self._bad_work = False, 0

    def read(self, blocks: Iterable[TextBlock]) -> Iterator[tuple[str, Stamps]]:
        for block in blocks:
            may_have_header = (self._header or not self._reading) and "#" in block.text
            line = block.first_line
            for index, text in enumerate(
                FIELDS_HEADER.split(block.text) if may_have_header else [block.text]
            ):
                if index % 2:
                    self._separator = next((sign for sign in "\t," if sign in text), None)
                    self._header = [name.strip() for name in text.casefold().split(self._separator)]
                    line += 1
                elif text:
                    yield from self._read_block(TextBlock(line, text))
                    line += text.count("\n") if may_have_header else 0  # counting is slow
        self._finish()

    def _read_block(self, block: TextBlock) -> Iterator[tuple[str, Stamps]]:
        is_column = bool(self._header or (self._column and not self._column.isdecimal()))
        text = self._time_column(block.text) if is_column else block.text
        self._reading = self._reading or self._start(block.text, text, is_column)
        if self._reading is None:
            self._pass_over(block, np.zeros(text.count("\n"), np.bool_))
            return
        timing, calendar = self._reading
        found = scan(text, (timing.spelling,), timing.place)
        is_timed = found[:, SPELLING] >= 0
        rows = np.flatnonzero(is_timed)
        self._timed += len(rows)
        if len(rows) < len(found):
            self._pass_over(block, is_timed)
        else:
            self._missed_in_a_row = 0
        if len(rows):
            times = calendar.read(found[rows], rows + block.first_line)
            yield from self._batches(block, rows, times)

    def _start(self, text: str, times: str, is_column: bool) -> tuple[Timing, Calendar] | None:
        lines = [line for line in text.split("\n") if _has_content(line)][:SAMPLE_LINES]
        self._layout = None if self._header else find_layout(lines)
        place = Place(self._layout.lead) if self._layout and self._layout.lead else None
        if is_column:
            timing = find_timing(times.split("\n")[:-1], Place(last_start=1), is_column=True)
        else:
            timing = find_timing(lines, Place(least_words=int(self._column) - 1) if self._column else place)
        self._first_line = self._first_line or "".join(lines[:1])
        if timing is None:
            return None
        source = f"the field {self._column!r}" if self._column and is_column else "each line's time"
        self._describe(f"{source}, such as {timing.example!r}")
        return timing, Calendar(timing, self._options, self._warn)

    def _time_column(self, text: str) -> str:
        """The text of each line's time, line for line."""
        lines = text.split("\n")[:-1]
        if not self._header:
            assert self._column is not None
            return "".join(f"{field_of(line, self._column, self._layout) or ''}\n" for line in lines)
        usual = next((name for name in TIME_KEYS if name in self._header), None)
        if not (name := self._column or usual):
            raise InputError(f"which field holds the times? Give --column one of {self._listed()}")
        columns = [self._index(name)]
        if {"date", "time"} <= set(self._header) and self._header[columns[0]] in ("date", "time"):
            columns = [self._index("date"), self._index("time")]
        last = max(columns)
        rows = (self._cells(line, last) if line[:1] != "#" else [] for line in lines)
        return "".join(
            f"{' '.join([row[at] for at in columns])}\n" if len(row) > last else "\n" for row in rows
        )

    def _cells(self, line: str, last: int) -> list[str]:
        if '"' in line and self._separator != "\t":
            return split_cells(line, self._separator)
        # CloudFront puts blanks in its header, and tabs in its rows.
        return line.split("\t" if "\t" in line else self._separator, last + 1)

    def _index(self, name: str) -> int:
        if name in self._header:
            return self._header.index(name)
        if name.isdecimal() and 1 <= int(name) <= len(self._header):
            return int(name) - 1
        raise InputError(f"there is no field {name!r}; the fields are {self._listed()}")

    def _listed(self) -> str:
        names = self._header or [*field_names(self._first_line, self._layout), "a word's number from 1"]
        return ", ".join(names[:_LISTED_FIELDS])

    def _values(self, lines: list[str], name: str) -> list[str | None]:
        if self._header:
            at = self._index(name)
            values = [next(iter(self._cells(line, at)[at:]), None) for line in lines]
        else:
            values = list(map(partial(field_of, name=name, layout=self._layout), lines))
        if name not in self._examples and (example := next(filter(None, values), None)):
            self._examples[name] = example
        return values

    def _batches(self, block: TextBlock, rows: Integers, times: Integers) -> Iterator[tuple[str, Stamps]]:
        default = self._options.stream or DEFAULT_STREAM
        if not self._wanted and not self._stream_column and not self._work_column:
            self._kept += len(times)
            yield default, Stamps(times)
            return
        every = block.text.split("\n")
        lines = [every[row] for row in rows.tolist()]
        keep = np.ones(len(lines), np.bool_)
        for name, wanted in self._wanted.items():
            keep &= np.array([value in wanted for value in self._values(lines, name)])
        names = self._values(lines, self._stream_column) if self._stream_column else [default] * len(lines)
        work = self._work(lines, (rows + block.first_line).tolist(), keep)
        streams: dict[str, list[int]] = {}
        for row in np.flatnonzero(keep).tolist():
            # The default stream would be taken as part of whichever one is chosen.
            streams.setdefault(names[row] or "-", []).append(row)
        for stream, members in streams.items():
            self._kept += len(members)
            yield check_name(stream), Stamps(times[members], work=None if work is None else work[members])

    def _work(self, lines: list[str], numbers: list[int], keep: Flags) -> Floats | None:
        """A line whose work cannot be read is still an event, if bad rows are to be skipped."""
        if not self._work_column:
            return None
        work, texts = np.full(len(lines), np.nan), self._values(lines, self._work_column)
        for row in np.flatnonzero(keep).tolist():
            try:
                work[row] = parse_work((texts[row] or "").strip('"'), self._work_unit)
            except InputError as error:
                if not self._options.skip_bad_rows:
                    raise InputError(f"line {numbers[row]}: {error}") from None
                self._bad_work += 1
        return work

    def _pass_over(self, block: TextBlock, is_timed: Flags) -> None:
        """Count the lines that are not events, and speak up if many of them have a time after all."""
        lines = block.text.split("\n")
        rows = np.array(
            [row for row in np.flatnonzero(~is_timed).tolist() if _has_content(lines[row])], np.int64
        )
        texts = [lines[row] for row in rows.tolist()]
        has_time = scan_lines(texts, scanner.DATED)[:, SPELLING] >= 0
        bare = (scanner.EPOCH_NUMBER, scanner.TIME_OF_DAY)
        has_time |= scan_lines(texts, bare, Place(last_start=1))[:, SPELLING] >= 0
        missed, untimed = rows[has_time], rows[~has_time]
        self._untimed += len(untimed)
        self._missed += len(missed)
        if len(untimed) and not self._first_untimed:
            self._first_untimed = f"line {block.first_line + untimed[0]}, {excerpt(lines[untimed[0]])}"
        if len(missed) and not self._first_missed:
            self._first_missed = f"line {block.first_line + missed[0]}, {excerpt(lines[missed[0]])}"
        in_a_row = np.bincount(np.cumsum(is_timed)[missed], minlength=int(is_timed.sum()) + 1)
        in_a_row[0] += self._missed_in_a_row
        self._missed_in_a_row = int(in_a_row[-1])
        is_many = self._missed >= max(_MISSED_IN_A_ROW, _MISSED_SHARE * (self._missed + self._timed))
        if self._reading and not self._said_missed and (in_a_row.max() >= _MISSED_IN_A_ROW or is_many):
            self._said_missed = True
            self._warn(
                f"EVENTS ARE BEING MISSED: the format changes. "
                f"Times like {self._reading[0].example!r} are read, "
                f"but many lines have theirs in another spelling or place, first {self._first_missed}; "
                "put each format in a file of its own"
            )

    def _finish(self) -> None:
        if not self._timed:
            where = f" at --column {self._column}; the fields are {self._listed()}" if self._column else ""
            raise InputError(f"no line has a time{where}")
        for name in [*self._wanted, *filter(None, [self._stream_column, self._work_column])]:
            if name not in self._examples:
                raise InputError(f"no line has the field {name!r}; the fields are {self._listed()}")
        if not self._kept:
            seen = " and ".join(f"{name}={excerpt(self._examples[name])}" for name in self._wanted)
            raise InputError(f"no line matches --where; the log has, for example, {seen}")
        if self._bad_work:
            self._warn(f"the work of {self._bad_work:,} line(s) could not be read, and was taken as unknown")
        if self._untimed:
            self._warn(
                f"{self._untimed:,} line(s) with no time were passed over, first {self._first_untimed}"
            )
        if self._missed:
            self._warn(
                f"{self._missed:,} line(s) with a time in another spelling or place than the {self._timed:,} "
                f"read were passed over, first {self._first_missed}"
            )


def _name(column: str | int | None) -> str | None:
    return None if column is None or (name := str(column).casefold()) == "none" else name


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")
