"""Which column of a table holds what."""

import re
from dataclasses import dataclass
from functools import partial

from streamfit.formats.options import ReadOptions
from streamfit.formats.times import UNIT_POWERS, excerpt
from streamfit.support.errors import InputError

_VALUE_WORDS = {
    "times": {"time", "times", "timestamp", "datetime", "date", "t", "ts", "epoch"},
    "gaps": {"gap", "gaps", "interarrival", "iat", "interval", "delta", "dt", "duration"},
    "dwells": {"dwell", "dwells", "duration", "durations", "length", "sojourn"},
}
# A "response time" is no time of day.
_SPAN_WORDS = {"response", "service", "wait", "processing", "latency", "taken"}
# In a log, these are as likely to be something else.
_LOOSE_STATE_NAMES = {"class", "level", "label"}
STATE_NAMES = {"state", "states", "mark", *_LOOSE_STATE_NAMES}
# A bare "size" is more often a packet's bytes than a number of events.
_SIZE_NAMES = {"batch_size"}
_LONGER_UNITS = {"min", "mins", "minutes", "h", "hr", "hrs", "hours", "days"}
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
    date: int | None = None  # where the value is only the time of day
    unusable: int | None = None
    doubt: str | None = None  # a note on a guess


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
    return [index for index, name in enumerate(header) if names_values("times", name)]


def choose_columns(separator: str | None, header: list[str], width: int, options: ReadOptions) -> Layout:
    find = partial(column_index, header=header, width=width)
    has_states = options.values != "gaps" and options.size_column is None
    state = find(options.state_column, STATE_NAMES) if has_states else None
    size = find(options.size_column, _SIZE_NAMES) if state is None else None
    segment, stream = find(options.segment_column, set()), find(options.stream_column, {"stream"})
    value = find(options.column, set())
    unusable = find(None, {"unusable"}) if options.values == "dwells" else None
    free = [index for index in range(width) if index not in (value, state, size, segment, stream, unusable)]
    date = None
    if (
        options.values == "times"
        and {"date", "time"} <= set(header)
        and value in (None, header.index("time"))
    ):
        date, value = header.index("date"), header.index("time")
    if value is None:
        value = _value_column(header, width, free, options.values, state is None)
    if options.values == "dwells" and state is None:
        state, size = next((index for index in free if index != value), None), None
        if state is None:
            raise InputError("dwells need two columns: the state, then the duration")
    unit = options.unit or (unit_in(header[value]) if header else None)
    doubt = None
    if (
        options.values == "times"
        and options.state_column is None
        and state is not None
        and header[state] in _LOOSE_STATE_NAMES
    ):
        doubt = f"the column {excerpt(header[state])} was read as states; --kind mmpp models the times alone"
    return Layout(separator, width, unit, value, state, size, segment, stream, date, unusable, doubt)


def _value_column(header: list[str], width: int, free: list[int], values: str, stateless: bool) -> int:
    named = [index for index in free if header and names_values(values, header[index])]
    if len(named) == 1:
        return named[0]
    if not named and values == "dwells" and stateless and len(free) > 1:
        return free[1]
    if len(free) == 1:
        return free[0]
    raise InputError(f"which column holds the {values}? Give --column one of {_listed(header, width)}")


def names_values(values: str, heading: str) -> bool:
    if values == "times" and heading.endswith(("timestamp", "eventtime", "arrivaltime", "_at")):
        return True
    if values == "times" and not _SPAN_WORDS.isdisjoint(_words(heading)):
        return False
    return not _VALUE_WORDS[values].isdisjoint(_words(heading))


def names_dwells(header: list[str], options: ReadOptions) -> bool:
    """Whether a header has a state and a dwell, and no times. A length may be a packet's."""
    has_state = options.state_column is not None or not STATE_NAMES.isdisjoint(header)
    dwells = [name for name in header if names_values("dwells", name) and "length" not in name]
    # The heading "dwell time" does not name times.
    return has_state and bool(dwells) and all(header[index] in dwells for index in time_columns(header))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", _JOINED_UNIT.sub(r"\1 \2", name))


def unit_in(name: str) -> str | None:
    """The unit in a heading such as `dwell_ms` or `Time (us)`."""
    if _LONGER_UNITS.intersection(_words(name)[1:][-1:]):
        raise InputError(
            f"the column {excerpt(name)} is not in s, ms, us or ns; convert it, or give --unit s"
        )
    return next(map(_UNIT_WORDS.get, _words(name)[-1:]), None)


def _listed(header: list[str], width: int) -> str:
    return ", ".join(map(excerpt, header)) if header else f"1 to {width}"


def are_units(cells: list[str]) -> bool:
    """Whether a row gives units: a unit of time among any others, or nothing but blanks and bytes."""
    plain = {cell.strip("()[]") for cell in cells}
    return not plain.isdisjoint(_UNIT_WORDS) or plain <= {"", "-", "bytes"}
