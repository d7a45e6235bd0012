"""Which columns hold the counts or samples, and which the times at which their intervals end."""

from collections.abc import Sequence

from streamfit.formats.options import ReadOptions
from streamfit.formats.tables.columns import (
    STATE_NAMES,
    Layout,
    column_index,
    date_and_time,
    likeliest_time,
    listed,
    stream_note,
    time_columns,
    unit_in,
)
from streamfit.formats.tables.counts.whole import is_number_or_missing
from streamfit.support.errors import InputError

COUNT_NAMES = {"count", "counts", "events", "n"}


def choose_interval_columns(
    separator: str | None, header: list[str], width: int, options: ReadOptions, first_row: Sequence[str]
) -> Layout:
    """With `--interval`, `value` is the marks' column, and `clock` that of any times."""
    counts = options.values == "counts"
    segment = column_index(options.segment_column, set(), header, width)
    stream = column_index(options.stream_column, {"stream"}, header, width)
    named = options.state_column if options.column is None else options.column
    marks = column_index(named, COUNT_NAMES if counts else STATE_NAMES, header, width)
    times = [index for index in time_columns(header) if index != marks]
    unclaimed = [index for index in range(width) if index not in (segment, stream, marks, *times)]
    date, time = date_and_time(header) or (None, likeliest_time(header, times, unclaimed, first_row))
    if time is None and options.seconds is None and not times and len(unclaimed) == 1 + (marks is None):
        time = unclaimed[0]
    if marks is None:
        others = [index for index in unclaimed if index != time] or unclaimed
        numbers = [index for index in others if counts and is_number_or_missing(first_row[index])]
        if "series" in header and "value" in header:
            numbers = [header.index("value")]
        if len(others) != 1 and len(numbers) != 1:
            raise InputError(
                f"which column holds the {options.values}? Give --column one of {listed(header, width)}"
            )
        marks = (numbers or others)[0]
    notes = stream_note(header, stream, options)
    if options.seconds is not None:
        clock = time if counts and time != marks else None
        return Layout(
            separator,
            width,
            options.unit,
            marks,
            marks,
            None,
            segment,
            stream,
            date,
            notes=notes,
            clock=clock,
        )
    if time is None or time == marks:
        raise InputError("counts need --interval, or one column with the time at which each interval ends")
    unit = options.unit or (unit_in(header[time]) if header else None)
    return Layout(separator, width, unit, time, marks, None, segment, stream, date, notes=notes)
