"""The exports whose header says which rows and columns are the events, and the layout of any header."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamfit.formats.options import NO_COLUMN, ReadOptions
from streamfit.formats.tables.columns import Layout, choose_columns
from streamfit.formats.tables.counts.columns import choose_interval_columns


class _Export(NamedTuple):
    """Names are in lower case. No other column of an export is a state or a stream unless asked for."""

    signature: set[str]
    column: str
    where: tuple[str, ...] = ()
    note: str = ""  # given where the export's choice of rows stands
    values: str = "times"


_K6 = "this is k6's output, so each row of the metric http_reqs is one event; --where {}=NAME takes another"
_EXPORTS = (
    _Export({"timestamp", "elapsed", "label"}, "timestamp"),  # JMeter
    _Export({"log", "stream", "time"}, "time"),  # Docker
    _Export({"__realtime_timestamp"}, "__realtime_timestamp"),  # journald
    _Export({"index._index", "timestamp"}, "timestamp", ("index._index=",)),  # tshark -T ek
    _Export(
        {"metric_name", "timestamp", "metric_value"},
        "timestamp",
        ("metric_name=http_reqs",),
        _K6.format("metric_name"),
    ),
    _Export(
        {"metric", "type", "data.time", "data.value"},
        "data.time",
        ("type=Point", "metric=http_reqs"),
        _K6.format("metric"),
    ),
    _Export(
        {"timestamp", "user count", "name", "total request count"},
        "total request count",
        ("name=Aggregated",),
        "this is Locust's history, so the 'Total Request Count' of the rows named Aggregated was read as a "
        "running total; --where Name=NAME takes other rows, and --values totals --column NAME another total",
        "totals",
    ),
)


def layout_of(
    separator: str | None, names: Sequence[str], first_row: Sequence[str], options: ReadOptions
) -> Layout:
    """Which columns to read, with the options as the header completes them. `names` may be empty."""
    header = [name.casefold() for name in names]
    notes: tuple[str, ...] = ()
    if export := next((each for each in _EXPORTS if each.signature <= set(header)), None):
        options, notes = _completed(options, export)
    choose = choose_interval_columns if options.on_grid else choose_columns
    layout = choose(separator, header, len(first_row), options, first_row)
    return replace(layout, names=tuple(names), options=options, notes=notes + layout.notes)


def _completed(options: ReadOptions, export: _Export) -> tuple[ReadOptions, tuple[str, ...]]:
    if options.values != "times" and not (options.cumulative and export.values == "totals"):
        return options, ()
    chosen = {*options.conditions, str(options.stream_column).casefold()}
    where = [condition for condition in export.where if condition.partition("=")[0] not in chosen]
    notes = (export.note,) if export.note and len(where) == len(export.where) else ()
    options = replace(
        options, where=(*options.where, *where), stream_column=options.stream_column or NO_COLUMN
    )
    if export.values == "times":
        return replace(
            options,
            column=options.column or export.column,
            state_column=options.state_column or NO_COLUMN,
            size_column=options.size_column or NO_COLUMN,
        ), notes
    if options.column is None and options.size_column is None:
        return replace(options, values=export.values, column=export.column), notes
    return options, ()
