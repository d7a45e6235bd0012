"""What the spacing of a table's rows shows: counts given as times, several series, and missing rows."""

import shlex

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.options import ReadOptions
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.counts.columns import COUNT_NAMES
from streamfit.formats.tables.counts.whole import is_number_or_missing, look_like_totals, parse_count
from streamfit.formats.tables.rows import Rows
from streamfit.support.arrays import Flags, Integers
from streamfit.support.errors import InputError
from streamfit.support.text import printable

# Fewer rows may be evenly spaced by chance, unless a heading says that they are counts.
ROWS_TO_JUDGE = 8
_FEWEST_NAMED_ROWS = 4
# A scraper's intervals vary by up to this share of their length.
_JITTER = 0.05
# Of the steps, this share must be the usual one. The others may be holes.
_EVEN_SHARE = 0.8
# Enough rows for a verdict, however many series share them.
_SAMPLE = 5000
_LIKELY_COUNT_NAMES = {*COUNT_NAMES, "requests", "hits", "arrivals", "calls", "doc_count"}


def is_even(times: Integers, allows_holes: bool = False) -> bool:
    """With `allows_holes`, many rows may be absent, as from a query that omits the counts of zero."""
    steps = np.diff(np.sort(times).astype(np.float64))
    if not len(steps) or not (usual := np.sort(steps)[len(steps) // 2]):
        return False
    if np.mean(abs(steps - usual) <= _JITTER * usual) >= _EVEN_SHARE and np.mean(steps == 0) < _JITTER:
        return True
    least = steps.min()
    return bool(allows_holes and least and not (steps % least).any() and np.mean(steps == least) > 1 / 3)


def series_column(rows: Rows, times: Integers, layout: Layout) -> int | None:
    """The column that parts rows with repeated times into evenly spaced series."""
    times = times[:_SAMPLE]
    if len(np.unique(times)) > _EVEN_SHARE * len(times):
        return None
    for index in range(layout.width):
        if index not in (layout.value, layout.date, layout.state):
            names, codes = np.unique(rows.column(index)[:_SAMPLE], return_inverse=True)
            if 1 < len(names) <= len(times) / _FEWEST_NAMED_ROWS:
                even = [code for code in range(len(names)) if is_even(times[codes == code])]
                if np.isin(codes, even).mean() >= _EVEN_SHARE:
                    return index
    return None


def counts_column(rows: Rows, times: Integers, layout: Layout, may_choose: bool) -> int | None:
    """None for events. Evenly spaced rows with numbers give their counts' column, or a question."""
    series = series_column(rows, times, layout)
    if len(times) < _FEWEST_NAMED_ROWS or (series is None and not is_even(times, allows_holes=True)):
        return None
    claimed = (layout.value, layout.date, layout.segment, layout.stream, series)
    cells = {index: rows.column(index)[:_SAMPLE] for index in range(layout.width) if index not in claimed}
    named = [index for index in cells if layout.header and layout.header[index] in _LIKELY_COUNT_NAMES]
    numbers = [
        index
        for index, texts in cells.items()
        if np.mean([is_number_or_missing(text.partition(" ")[0]) for text in texts]) >= _EVEN_SHARE
        and (index in named or any(text[:1].isdigit() for text in texts))
    ]
    named = [index for index in named if index in numbers]
    if not numbers or not (named or (len(times) >= ROWS_TO_JUDGE and (series is not None or is_even(times)))):
        return None
    if "value" in layout.header and layout.header.index("value") in numbers:
        numbers = [layout.header.index("value")]
    column = (named or numbers)[0]
    rising = _is_rising(cells[column], times[:_SAMPLE], None if series is None else rows.column(series))
    if may_choose and len(named) == 1 and not rising and series in (None, layout.stream):
        return column
    also = f" --column {_option(layout, column)}" if layout.width > 2 else ""
    if series not in (None, layout.stream):
        also += f" {_one_series(rows, layout, series)}"
    remedies = [
        f"--values counts{also} if it counts each interval's events",
        f"--values totals{also} if it is a running total",
    ]
    raise InputError(
        f"the rows are evenly spaced and {layout.describe(column)} holds numbers, as a counter's would. "
        f"Give {', '.join(remedies[::-1] if rising else remedies)}, "
        "or --size-column none if each row is one event"
    )


def _is_rising(texts: list[str], times: Integers, series: list[str] | None) -> bool:
    order = [row for row in np.argsort(times, kind="stable") if series is None or series[row] == series[0]]
    try:
        numbers = np.array([parse_count(texts[row].replace(",", ".")) for row in order])
    except InputError:
        return False
    return look_like_totals(numbers, _FEWEST_NAMED_ROWS - 1)


def _option(layout: Layout, index: int) -> str:
    return shlex.quote(printable(layout.names[index])) if layout.names else str(index + 1)


def _one_series(rows: Rows, layout: Layout, index: int | None) -> str:
    assert index is not None
    return f"--where {_option(layout, index)}={shlex.quote(printable(rows.column(index)[0]))}"


class IntervalChecks:
    """Holds the times of a file of counts against each other, and against `--interval`."""

    def __init__(self, layout: Layout, options: ReadOptions, warn: Warn) -> None:
        self._layout, self._options, self._warn = layout, options, warn
        self._first: Rows | None = None
        self._last: dict[str, int] = {}
        self._has_warned = False

    def refuse_several_series(self, rows: Rows, times: Integers | None) -> None:
        layout, index = self._layout, None
        if layout.stream is not None or layout.segment is not None:
            return
        if self._first is None:
            self._first = rows.take([0])
            index = None if times is None else series_column(rows, times, layout)
        if "series" in layout.header:
            named = layout.header.index("series")
            index = named if len({*self._first.column(named), *rows.column(named)}) > 1 else index
        if index is not None:
            raise InputError(
                f"{layout.describe(index)} names several series; choose one, as in "
                f"{_one_series(self._first, layout, index)}, or give --stream-column {_option(layout, index)}"
            )

    def note_holes(self, stream: str, times: Integers, lines: Integers, breaks: Flags) -> None:
        last, self._last[stream] = self._last.get(stream), int(times[-1])
        steps = abs(np.diff(times.astype(np.float64), prepend=times[0] if last is None else last)) / 1e9
        judged = ~breaks
        judged[0] &= last is not None
        if self._has_warned or not judged.any():
            return
        if (interval := self._options.seconds) is not None:
            odd = judged & (abs(steps - interval) > interval / 2)
            if abs(np.median(steps[judged]) - interval) > _JITTER * interval:
                odd = judged
            text = (
                f"the times disagree with --interval {interval:g}s, which was used; leave it out to use them"
            )
        elif len(times) >= ROWS_TO_JUDGE and not self._options.cumulative and is_even(times, True):
            odd = judged & (steps > 1.5 * np.median(steps[judged]))
            text = "rows seem to be absent, so its count was spread over that time; add them with 0 or NA"
        else:
            return
        if odd.any():
            self._has_warned, row = True, int(np.argmax(np.where(odd, steps, -1)))
            self._warn(f"line {lines[row]} is {steps[row]:,.6g} s from the row before: {text}")
