"""What a reader can be told about a file: each option with its default and its flag."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from streamfit.formats.dates import DATE_ORDERS, find_zone
from streamfit.formats.times import unit_power
from streamfit.support.declarations import Flag
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

Column = str | int | None


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name from the header, or a number counted from 1."""

    values: Annotated[
        str, Flag("file", "WHAT", "What the numbers are: times, gaps, counts, dwells or samples.")
    ] = "times"
    interval: Annotated[float | str | None, Flag("file", "DURATION", "The spacing of counts or samples.")] = (
        None
    )
    unit: Annotated[str | None, Flag("file", "NAME", "The numbers' unit: s, ms, us or ns.")] = None
    column: Annotated[Column, Flag("file", "NAME", "The column of values, by name or number from 1.")] = None
    segment_column: Annotated[
        Column, Flag("file", "NAME", "A column in which each new value starts an independent record.")
    ] = None
    state_column: Annotated[Column, Flag("file", "NAME", "The column of observed states.")] = None
    size_column: Annotated[Column, Flag("file", "NAME", "The column of batch sizes.")] = None
    # Only this stream is read. Events that name no stream belong to it.
    stream: str | None = None
    stream_column: Annotated[Column, Flag("file", "NAME", "The column of stream names.")] = None
    date_order: Annotated[str | None, Flag("file", "ORDER", "Of dates like 01/02/2024: dmy, mdy or ymd.")] = (
        None
    )
    timezone: Annotated[
        str | None, Flag("file", "NAME", "Of times with no zone, as Europe/Berlin.", "UTC")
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

    def __post_init__(self) -> None:
        if self.values not in ("times", "gaps", "dwells", "counts", "samples"):
            raise InputError(f"--values must be times, gaps, dwells, counts or samples; not {self.values!r}")
        if self.values == "samples" and self.interval is None:
            raise InputError("samples need --interval, the time between them")
        if self.seconds == 0:
            raise InputError("--interval must be above zero")
        if self.on_grid and self.size_column is not None:
            raise InputError(f"{self.values} have no batch sizes")
        if self.values == "counts" and self.state_column is not None:
            raise InputError("counts have no states")
        if self.interval is not None and not self.on_grid:
            raise InputError(f"--interval is for counts and samples, not for {self.values}")
        if self.values == "gaps" and self.state_column is not None:
            raise InputError("gaps have no states; use --values dwells")
        if self.size_column is not None and (self.values == "dwells" or self.state_column is not None):
            raise InputError("events have states or batch sizes, not both")
        unit_power(self.unit)
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order must be dmy, mdy or ymd; not {self.date_order!r}")
        if self.timezone is not None:
            find_zone(self.timezone)
        try:
            "0".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding must be a name such as cp1252; not {self.encoding!r}") from None

    @property
    def on_grid(self) -> bool:
        return self.values in ("counts", "samples")

    @property
    def seconds(self) -> float | None:
        return None if self.interval is None else parse_duration(self.interval)

    @property
    def names_columns(self) -> bool:
        columns = (self.column, self.segment_column, self.state_column, self.size_column, self.stream_column)
        return any(column is not None for column in columns)
