"""Which column of a table holds what."""

import re
from dataclasses import dataclass
from functools import partial

from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import UNIT_POWERS
from streamfit.support.errors import InputError

# For each choice of --values, the words in a heading that mark its column.
_VALUE_WORDS = {
    "times": {"time", "times", "timestamp", "datetime", "date", "t", "ts", "epoch"},
    "gaps": {"gap", "gaps", "interarrival", "iat", "interval", "delta", "dt", "duration"},
    "dwells": {"dwell", "dwells", "duration", "durations", "length", "sojourn"},
}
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
_JOINED_UNIT = re.compile(
    r"(time|timestamp|ts|epoch|gap|iat|interval|delta|duration|dwell)(ms|us|ns|[mun]?sec|millis|micros|nanos)$"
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
    note: str | None = None  # tells the user of a guess that may be wrong


def column_index(
    column: str | int | None, usual_names: set[str], header: list[str], width: int
) -> int | None:
    """The column that the user named or numbered; failing that, the first with one of the usual names."""
    if column is None:
        return next((index for index, name in enumerate(header) if name in usual_names), None)
    if (name := str(column).casefold()) in header:
        return header.index(name)
    if name in map(str, range(1, width + 1)):
        return int(name) - 1
    raise InputError(f"there is no column {column!r}; the columns are {_listed(header, width)}")


def time_columns(header: list[str]) -> list[int]:
    return [index for index, name in enumerate(header) if is_heading_for("times", name)]


def choose_columns(separator: str | None, header: list[str], width: int, options: ReadOptions) -> Layout:
    find = partial(column_index, header=header, width=width)
    has_states = options.values != "gaps" and options.size_column is None
    state = find(options.state_column, STATE_NAMES) if has_states else None
    size = find(options.size_column, _SIZE_NAMES) if state is None else None
    segment, stream = find(options.segment_column, set()), find(options.stream_column, {"stream"})
    value = find(options.column, set())
    unusable = find(None, {"unusable"}) if options.values == "dwells" else None
    unclaimed = [
        index for index in range(width) if index not in (value, state, size, segment, stream, unusable)
    ]
    date = None
    if (
        options.values == "times"
        and {"date", "time"} <= set(header)
        and value in (None, header.index("time"))
    ):
        date, value = header.index("date"), header.index("time")
    if value is None:
        value = _value_column(header, width, unclaimed, options.values, state is None)
    if options.values == "dwells" and state is None:
        state, size = next((index for index in unclaimed if index != value), None), None
        if state is None:
            raise InputError("dwells need two columns: the state, then the duration")
    unit = options.unit or (unit_in(header[value]) if header else None)
    note = None
    if (
        options.values == "times"
        and options.state_column is None
        and state is not None
        and header[state] in _AMBIGUOUS_STATE_NAMES
    ):
        note = f"the column {excerpt(header[state])} was read as states; --kind mmpp models the times alone"
    return Layout(separator, width, unit, value, state, size, segment, stream, date, unusable, note)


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
    raise InputError(f"which column holds the {values}? Give --column one of {_listed(header, width)}")


def is_heading_for(values: str, heading: str) -> bool:
    """Whether a heading, in lower case, is that of a column of times, gaps or dwells, as `values` asks."""
    if values == "times" and heading.endswith(("timestamp", "eventtime", "arrivaltime", "_at")):
        return True
    if values == "times" and not _ELAPSED_TIME_WORDS.isdisjoint(_words(heading)):
        return False
    return not _VALUE_WORDS[values].isdisjoint(_words(heading))


def is_dwell_header(header: list[str], options: ReadOptions) -> bool:
    """Whether a header has a state and a dwell, and no times. "length" may be a packet's, so is no dwell."""
    has_state = options.state_column is not None or not STATE_NAMES.isdisjoint(header)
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


def _listed(header: list[str], width: int) -> str:
    return ", ".join(map(excerpt, header)) if header else f"1 to {width}"


def is_row_of_units(cells: list[str]) -> bool:
    """Whether a row gives units: a unit of time among any others, or nothing but blanks and bytes."""
    plain = {cell.strip("()[]") for cell in cells}
    return not plain.isdisjoint(_UNIT_WORDS) or plain <= {"", "-", "bytes"}
