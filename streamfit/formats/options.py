"""What a reader can be told about a file."""

from dataclasses import dataclass

from streamfit.errors import InputError
from streamfit.formats.times import unit_power


@dataclass(frozen=True)
class ReadOptions:
    """A column is a name from the header, or a number counted from 1."""

    values: str = "times"
    interval: float | str | None = None
    unit: str | None = None
    column: str | int | None = None
    segment_column: str | int | None = None
    state_column: str | int | None = None
    size_column: str | int | None = None
    # Only this stream is read. Events that name no stream belong to it.
    stream: str | None = None

    def __post_init__(self) -> None:
        if self.values not in ("times", "gaps", "dwells"):
            raise InputError(f"--values must be times, gaps or dwells; not {self.values!r}")
        if self.interval is not None:
            raise InputError(f"--interval is for counts and samples, not for {self.values}")
        if self.values == "gaps" and self.state_column is not None:
            raise InputError("gaps have no states; use --values dwells")
        if self.size_column is not None and (self.values == "dwells" or self.state_column is not None):
            raise InputError("events have states or batch sizes, not both")
        unit_power(self.unit)

    @property
    def names_columns(self) -> bool:
        columns = (self.column, self.segment_column, self.state_column, self.size_column)
        return any(column is not None for column in columns)
