"""What a reader can be told about a file: each option with its default and its flag."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from streamfit.events.zones import find_zone
from streamfit.formats.date_order import DATE_ORDERS, DateResolver
from streamfit.formats.times import unit_power
from streamfit.support.declarations import Flag
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

Column = str | int | None
# Given for the states, sizes or streams: no column holds them, whatever its heading.
NO_COLUMN = "none"
# Where work is looked for if it is needed and no column is named. It is also the key in wire lines.
WORK_COLUMN = "work"


def is_turned_off(column: Column) -> bool:
    return str(column).casefold() == NO_COLUMN and column is not None


def names_column(column: Column) -> bool:
    return column is not None and not is_turned_off(column)


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name from the header, or a number counted from 1."""

    values: Annotated[
        str, Flag("file", "WHAT", "What the numbers are: times, gaps, counts, totals, dwells or samples.")
    ] = "times"
    interval: Annotated[float | str | None, Flag("file", "DURATION", "The spacing of counts or samples.")] = (
        None
    )
    unit: Annotated[str | None, Flag("file", "NAME", "The numbers' unit: s, ms, us or ns.")] = None
    column: Annotated[Column, Flag("file", "NAME", "The column of values, by name or number from 1.")] = None
    segment_column: Annotated[
        Column, Flag("file", "NAME", "A column in which each new value starts an independent record.")
    ] = None
    state_column: Annotated[Column, Flag("file", "NAME", "The column of observed states, or none.")] = None
    size_column: Annotated[Column, Flag("file", "NAME", "The column of batch sizes, or none.")] = None
    # Only this stream is read. Events that name no stream belong to it.
    stream: str | None = None
    stream_column: Annotated[Column, Flag("file", "NAME", "The column of stream names, or none.")] = None
    date_order: Annotated[str | None, Flag("file", "ORDER", "Of dates like 01/02/2024: dmy, mdy or ymd.")] = (
        None
    )
    timezone: Annotated[
        str | None,
        Flag("file", "NAME", "Of times with no zone, and of the days that forecasts follow.", "UTC"),
    ] = None
    encoding: Annotated[str | None, Flag("file", "NAME", "The text's encoding, as cp1252.", "detected")] = (
        None
    )

    where: Annotated[
        Sequence[str], Flag("file", "FIELD=VALUE", "Keep only the rows that match; may be repeated.", "all")
    ] = ()
    skip_bad_rows: Annotated[
        bool,
        Flag("file", None, "Leave out rows that cannot be read, and count them.", "off", "--skip-bad-rows"),
    ] = False
    # Whether the counts are running totals. `values="totals"` becomes `values="counts"` with this set.
    cumulative: bool = False
    double_openings: Annotated[
        str | None, Flag("file", "HOW", "Read those of a .scn file as levels, or merge them.", "refused")
    ] = None
    work_column: Annotated[
        Column, Flag("file", "NAME", "The column of each request's service time, as 0.12 or 120ms.")
    ] = None
    work_unit: Annotated[
        str | None, Flag("file", "NAME", "That column's unit: s, ms, us or ns.", "the heading's, or s")
    ] = None
    stamped: Annotated[
        str, Flag("file", "WHEN", "Whether a time marks a request's start, or its end, which needs work.")
    ] = "start"

    def __post_init__(self) -> None:
        if self.values == "totals":
            object.__setattr__(self, "values", "counts")
            object.__setattr__(self, "cumulative", True)
        object.__setattr__(self, "where", _as_conditions(self.where))
        if self.values not in ("times", "gaps", "dwells", "counts", "samples"):
            raise InputError(
                f"--values must be times, gaps, dwells, counts, totals or samples; not {self.values!r}"
            )
        if self.values == "samples" and self.interval is None:
            raise InputError("samples need --interval, the time between them")
        if self.seconds == 0:
            raise InputError("--interval must be above zero")
        if self.on_grid and names_column(self.size_column):
            raise InputError(f"{self.values} have no batch sizes")
        if self.values == "counts" and names_column(self.state_column):
            raise InputError("counts have no states")
        if self.interval is not None and not self.on_grid:
            raise InputError(f"--interval is for counts and samples, not for {self.values}")
        if self.values == "gaps" and names_column(self.state_column):
            raise InputError("gaps have no states; use --values dwells")
        if self.values in ("dwells", "samples") and is_turned_off(self.state_column):
            raise InputError(f"{self.values} need a column of states; leave out --state-column none")
        if is_turned_off(self.column):
            raise InputError(
                "--column must name the column of values; give its number if it is headed 'none'"
            )
        if names_column(self.size_column) and (self.values == "dwells" or names_column(self.state_column)):
            raise InputError("events have states or batch sizes, not both")
        if self.double_openings not in (None, "levels", "merge"):
            raise InputError(f"--double-openings must be levels or merge; not {self.double_openings!r}")
        if self.stamped not in ("start", "end"):
            raise InputError(f"--stamped must be start or end; not {self.stamped!r}")
        if self.work_column is None and (self.stamped == "end" or self.work_unit):
            object.__setattr__(self, "work_column", WORK_COLUMN)
        if self.has_work and self.values != "times":
            raise InputError(f"work is read with the times of requests, not with {self.values}")
        if self.stamped == "end" and not self.has_work:
            raise InputError("--stamped end needs each request's work; leave out --work-column none")
        unit_power(self.unit)
        unit_power(self.work_unit)
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order must be dmy, mdy or ymd; not {self.date_order!r}")
        if self.timezone is not None:
            find_zone(self.timezone)
        try:
            "0".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding must be a name such as cp1252; not {self.encoding!r}") from None

    def date_resolver(self) -> DateResolver:
        return DateResolver(self.date_order)

    @property
    def on_grid(self) -> bool:
        return self.values in ("counts", "samples")

    @property
    def seconds(self) -> float | None:
        return None if self.interval is None else parse_duration(self.interval)

    @property
    def names_columns(self) -> bool:
        columns = (self.column, self.segment_column, self.state_column, self.size_column, self.stream_column)
        is_as_on_the_wire = self.work_column == WORK_COLUMN and self.work_unit is None
        return any(map(names_column, columns)) or (self.has_work and not is_as_on_the_wire)

    @property
    def has_work(self) -> bool:
        return names_column(self.work_column)

    @property
    def conditions(self) -> dict[str, set[str]]:
        """For each field of `where`, in lower case, the values that it may have."""
        wanted: dict[str, set[str]] = {}
        for field, _, value in (condition.partition("=") for condition in self.where):
            # JSON's true and false are read as 1 and 0.
            spellings = {value, {"true": "1", "false": "0"}.get(value, value)}
            wanted.setdefault(field.strip().casefold(), set()).update(spellings)
        return wanted


def _as_conditions(where: object) -> tuple[str, ...]:
    """From Python, `where` may be one condition, or a mapping from a field to its value or values."""
    if isinstance(where, Mapping):
        where = [
            f"{field}={str(value).lower() if isinstance(value, bool) else value}"
            for field, values in where.items()
            for value in (values if isinstance(values, list | tuple | set | frozenset) else [values])
        ]
    conditions = tuple(where) if isinstance(where, list | tuple) else () if where is None else (where,)
    for condition in conditions:
        if not isinstance(condition, str) or "=" not in condition.strip()[1:]:
            raise InputError(f"--where takes FIELD=VALUE; not {condition!r}")
    return conditions
