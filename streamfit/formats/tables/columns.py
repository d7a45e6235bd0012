"""Which column of a table holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from streamfit.formats.dates import DATE_TIME
from streamfit.formats.options import ReadOptions, is_turned_off, names_column
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import NUMBER, UNIT_POWERS
from streamfit.support.errors import InputError

# For each choice of --values, the words in a heading that mark its column.
_VALUE_WORDS = {
    "times": {"time", "times", "timestamp", "datetime", "date", "t", "ts", "epoch"},
    "gaps": {"gap", "gaps", "interarrival", "iat", "interval", "delta", "dt", "duration"},
    "dwells": {"dwell", "dwells", "duration", "durations", "length", "sojourn"},
}
# Of several columns of times, the first of these is taken. A nested field goes by the end of its name.
_PREFERRED_TIMES = (
    "frame.time_epoch",
    "@timestamp",
    "timestamp",
    "time",
    "ts",
    "frame.time_relative",
    "frame.time",
)
# From here (1973) a number is a time since 1970, and its size shows its unit.
EPOCH_SECONDS = 1e8
# A "response time" is no time of day.
_ELAPSED_TIME_WORDS = {"response", "service", "wait", "processing", "latency", "taken"}
# In a log, these are as likely to be something else.
_AMBIGUOUS_STATE_NAMES = {"class", "level", "label"}
STATE_NAMES = {"state", "states", "mark", *_AMBIGUOUS_STATE_NAMES}
# A bare "size" is more often a packet's bytes than a number of events.
_SIZE_NAMES = {"batch_size"}
_UNSUPPORTED_UNITS = {"min", "mins", "minutes", "h", "hr", "hrs", "hours", "days"}
_UNIT_WORDS = {
    **{unit: unit for unit in UNIT_POWERS},
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("usec", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nanos", "nanosecond", "nanoseconds"), "ns"),
}
# As in timeMs. Headings come in lower case, so the capital no longer shows where the unit starts.
# Whatever its name says, this variable holds seconds since 1970.
_NGINX_MSEC = re.compile(r"\d{10}\.\d{1,3}")
_JOINED_UNIT = re.compile(
    r"(time|timestamp|ts|epoch|gap|iat|interval|delta|duration|dwell|work|latency)(ms|us|ns|[mun]?sec|millis|micros|nanos)$"
)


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
    date: int | None = None  # the date, where `value` has only the time of day
    unusable: int | None = None
    notes: tuple[str, ...] = ()  # tell the user of each guess
    unused: tuple[str, ...] = ()  # tell of columns that could be marks or streams, and were not taken as such
    clock: int | None = None  # the times of counts, where `--interval` gives their spacing
    names: tuple[str, ...] = ()  # the headings, as the file spells them
    is_json: bool = False
    work: int | None = None
    work_unit: str | None = None
    options: ReadOptions | None = None  # the user's, completed by what the header shows

    @cached_property
    def header(self) -> tuple[str, ...]:
        return tuple(name.casefold() for name in self.names)

    def describe(self, index: int) -> str:
        if not self.names:
            return f"column {index + 1}"
        return f"the {'field' if self.is_json else 'column'} {excerpt(self.names[index])}"


def column_index(
    column: str | int | None, usual_names: set[str], header: list[str], width: int
) -> int | None:
    """The column that the user named or numbered; failing that, the first with one of the usual names."""
    if is_turned_off(column):
        return None
    if column is None:
        return next((index for index, name in enumerate(header) if name in usual_names), None)
    if (name := str(column).casefold()) in header:
        return header.index(name)
    if name in map(str, range(1, width + 1)):
        return int(name) - 1
    raise InputError(f"there is no column {column!r}; the columns are {listed(header, width)}")


def time_columns(header: list[str]) -> list[int]:
    return [index for index, name in enumerate(header) if is_heading_for("times", name)]


def is_moment(text: str) -> bool:
    """Whether a cell is a date, or a number large enough to be a time since 1970."""
    return bool(DATE_TIME.fullmatch(text) or (NUMBER.fullmatch(text) and float(text) >= EPOCH_SECONDS))


def date_and_time(header: list[str]) -> tuple[int, int] | None:
    """The columns `date` and `time`, or the one pair like `Order Date` and `Order Time`."""
    pairs = [
        (index, header.index(name.replace("date", "time")))
        for index, name in enumerate(header)
        if "date" in _words(name) and name.replace("date", "time") in header
    ]
    pairs = [pair for pair in pairs if header[pair[0]] == "date"] or pairs
    return pairs[0] if len(pairs) == 1 else None


def likeliest_time(
    header: list[str], named: list[int], others: list[int], first_row: Sequence[str]
) -> int | None:
    """Of the columns `named` like times, the plain choice. If there is none, the one other with a date."""
    if not named:
        named = [index for index in others if first_row and DATE_TIME.fullmatch(first_row[index])]
        return named[0] if len(named) == 1 else None
    named = [index for index in named if first_row and is_moment(first_row[index])] or named
    if len(named) == 1:
        return named[0]
    preferred = (
        index
        for name in _PREFERRED_TIMES
        for index in named
        if header[index] == name or ("." in name and header[index].endswith(f".{name}"))
    )
    return next(preferred, None)


def stream_note(header: list[str], stream: int | None, options: ReadOptions) -> tuple[str, ...]:
    if stream is None or options.stream_column is not None or options.stream is not None:
        return ()
    return (f"the column {excerpt(header[stream])} was read as streams; --stream-column none pools them",)


def choose_columns(
    separator: str | None, header: list[str], width: int, options: ReadOptions, first_row: Sequence[str] = ()
) -> Layout:
    find = partial(column_index, header=header, width=width)
    has_states = options.values != "gaps" and not names_column(options.size_column)
    state = find(options.state_column, STATE_NAMES) if has_states else None
    size = find(options.size_column, _SIZE_NAMES) if state is None else None
    segment, stream = find(options.segment_column, set()), find(options.stream_column, {"stream"})
    value = find(options.column, set())
    unusable = find(None, {"unusable"}) if options.values == "dwells" else None
    work, work_unit = _work_column(header, width, options)
    unclaimed = [
        index for index in range(width) if index not in (value, state, size, segment, stream, unusable, work)
    ]
    date, notes, unused = None, [], []
    if options.values == "times":
        if (pair := date_and_time(header)) and value in (None, pair[1]):
            date, value = pair
        named = [index for index in time_columns(header) if index in unclaimed]
        if value is None:
            value = likeliest_time(header, named, unclaimed, first_row)
            if value is not None and len(named) > 1:
                notes.append(
                    f"of several columns of times, {excerpt(header[value])} was read; --column takes another"
                )
    if value is None:
        value = _value_column(header, width, unclaimed, options.values, state is None)
    if options.values == "dwells" and state is None:
        state, size = next((index for index in unclaimed if index != value), None), None
        if state is None:
            raise InputError("dwells need two columns: the state, then the duration")
    if options.values == "times":
        # Dates and further columns show a log or an export, whose "state" may be Ohio.
        has_others = any(index not in (value, date) for index in unclaimed)
        is_foreign = has_others and (
            date is not None or bool(first_row and DATE_TIME.fullmatch(first_row[value]))
        )
        if state is not None and options.state_column is None:
            name = header[state]
            if is_foreign or (has_others and name in _AMBIGUOUS_STATE_NAMES):
                unused.append(f"the column {name!r} was not used; --state-column {name} reads it as states")
                state, size = None, find(options.size_column, _SIZE_NAMES)
            else:
                notes.append(f"the column {name!r} was read as states; --state-column none leaves it out")
        if is_foreign and stream_note(header, stream, options):
            unused.append("the column 'stream' was not used; --stream-column stream reads it as streams")
            stream = None
    if size is not None and options.size_column is None:
        notes.append(f"the column {header[size]!r} was read as batch sizes; --size-column none leaves it out")
    notes += stream_note(header, stream, options)
    unit = options.unit or (unit_in(header[value]) if header else None)
    if header and header[value] == "msec" and first_row and _NGINX_MSEC.fullmatch(first_row[value]):
        unit = options.unit
    return Layout(
        separator,
        width,
        unit,
        value,
        state,
        size,
        segment,
        stream,
        date,
        unusable,
        tuple(notes),
        tuple(unused),
        work=work,
        work_unit=work_unit,
    )


def _work_column(header: list[str], width: int, options: ReadOptions) -> tuple[int | None, str | None]:
    try:
        work = column_index(options.work_column, set(), header, width)
    except InputError as error:
        raise InputError(f"{error}; name that of the service times with --work-column") from None
    return work, None if work is None else options.work_unit or (
        work_unit_in(header[work]) if header else None
    )


def work_unit_in(name: str) -> str | None:
    try:
        return unit_in(name)
    except InputError as error:
        raise InputError(str(error).replace("--unit", "--work-unit")) from None


def _value_column(
    header: list[str], width: int, unclaimed: list[int], values: str, lacks_state_column: bool
) -> int:
    named = [index for index in unclaimed if header and is_heading_for(values, header[index])]
    if len(named) == 1:
        return named[0]
    if not named and values == "dwells" and lacks_state_column and len(unclaimed) > 1:
        return unclaimed[1]
    if len(unclaimed) == 1:
        return unclaimed[0]
    raise InputError(f"which column holds the {values}? Give --column one of {listed(header, width)}")


def is_heading_for(values: str, heading: str) -> bool:
    """Whether a heading, in lower case, is that of a column of times, gaps or dwells, as `values` asks."""
    if values == "times" and heading.endswith(("timestamp", "eventtime", "datetime", "arrivaltime", "_at")):
        return True
    if values == "times" and not _ELAPSED_TIME_WORDS.isdisjoint(_words(heading)):
        return False
    return not _VALUE_WORDS[values].isdisjoint(_words(heading))


def is_dwell_header(header: list[str], options: ReadOptions) -> bool:
    """Whether a header has a state and a dwell, and no times. "length" may be a packet's, so is no dwell."""
    has_state = names_column(options.state_column) or (
        options.state_column is None and not STATE_NAMES.isdisjoint(header)
    )
    dwells = [name for name in header if is_heading_for("dwells", name) and "length" not in name]
    # The heading "dwell time" does not name times.
    return has_state and bool(dwells) and all(header[index] in dwells for index in time_columns(header))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", _JOINED_UNIT.sub(r"\1 \2", name))


def unit_in(name: str) -> str | None:
    """The unit in a heading such as `dwell_ms` or `Time (us)`."""
    if _UNSUPPORTED_UNITS.intersection(_words(name)[1:][-1:]):
        raise InputError(
            f"the column {excerpt(name)} is not in s, ms, us or ns; convert it, or give --unit s"
        )
    return next(map(_UNIT_WORDS.get, _words(name)[-1:]), None)


def listed(header: list[str], width: int) -> str:
    return ", ".join(map(excerpt, header)) if header else f"1 to {width}"


def is_row_of_units(cells: list[str]) -> bool:
    """Whether a row gives units: a unit of time among any others, or nothing but blanks and bytes."""
    plain = {cell.strip("()[]") for cell in cells}
    return not plain.isdisjoint(_UNIT_WORDS) or plain <= {"", "-", "bytes"}
