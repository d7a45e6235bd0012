"""A table's times: numbers, dates, digits that spell a date, or a date and a time of day in two columns."""

import re
from collections.abc import Sequence

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.date_order import DAY_SECONDS
from streamfit.formats.dates import DATE_TIME, DateReader, match_date
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.tables.cells import NumberSpelling, convert
from streamfit.formats.tables.columns import EPOCH_SECONDS, Layout
from streamfit.formats.tables.rows import Rows
from streamfit.formats.times import NUMBER, parse_time, unit_power
from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.formats.wire.scanner import scan
from streamfit.support.arrays import Floats, Integers
from streamfit.support.errors import InputError

# 20240309160009, perhaps without the seconds or with their fraction.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])[T_ -]?([01]\d|2[0-3])([0-5]\d)"
    r"(?:([0-5]\d)(?:\.?(\d{3}|(?<=\.)\d+))?)?"
)
_CLOCK_DIGITS = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)?")
# A spreadsheet's numbers for the days of 1982 to 2064.
_DAY_NUMBER = re.compile(r"[345]\d{4}(?:\.\d+)?")
# A column's spelling is judged from so many cells.
_SAMPLE = 1000


class TimeColumn:
    """Reads one column block by block. The first block settles how it is spelt."""

    def __init__(self, index: int, layout: Layout, options: ReadOptions, warn: Warn) -> None:
        self._index, self._layout, self._options, self._warn = index, layout, options, warn
        self._dates = DateReader(options.date_resolver(), options.timezone, warn)
        self._numbers = NumberSpelling(layout.separator, warn)
        self._power = unit_power(layout.unit)
        self._has_dates: bool | None = None
        self._is_compact = self._joins_days = False
        self._clock_digits = 0
        self._range: tuple[int, int] | None = None
        self._is_whole = True

    def texts(self, rows: Rows) -> list[str]:
        """The cells, respelt so that `check` and `read` take them."""
        cells = rows.column(self._index)
        days = [] if self._layout.date is None else rows.column(self._layout.date)
        if self._has_dates is None:
            self._settle(cells[:_SAMPLE], days[:_SAMPLE])
        if self._joins_days:
            clocks = [_spell_clock(cell, self._clock_digits) or cell for cell in cells]
            return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
        if self._is_compact:
            return [_spell_compact(cell) for cell in cells]
        return cells if self._has_dates else self._numbers.with_points(cells, rows.lines)

    def check(self, text: str) -> None:
        if self._has_dates:
            match_date(text)
        else:
            parse_time(text, self._power)

    def read(self, texts: list[str], lines: Sequence[int]) -> Integers:
        if self._has_dates:
            return self._dates.read(texts, lines)
        joined = "\n".join([*texts, ""])
        scanned = scan(joined.encode(errors="replace"), self._power, MAX_LINE_BYTES)
        times = scanned.times
        if scanned.deferred or len(scanned.names) > 1 or len(times) != len(texts):
            times = np.array(convert(texts, lines, lambda text: parse_time(text, self._power)), np.int64)
        if self._range is None and self._layout.unit is None:
            self._refuse_day_numbers(texts[:_SAMPLE], times[:_SAMPLE] / 1e9)
        low, high = self._range or (int(times[0]), int(times[0]))
        self._range = min(low, int(times.min())), max(high, int(times.max()))
        self._is_whole = self._is_whole and "." not in joined
        return times

    def finish(self) -> None:
        """The size of a time since 1970 shows its unit. That of a time since the start does not."""
        layout = self._layout
        if self._range is None or layout.unit or self._range[1] >= EPOCH_SECONDS * 1e9:
            return
        if layout.header and (self._is_whole or layout.width > 1):
            self._warn(
                f"{layout.describe(self._index)} names no unit and was read as seconds, which makes "
                f"a span of {(self._range[1] - self._range[0]) / 1e9:,.6g} s; "
                "otherwise give --unit ms, us or ns"
            )

    def _settle(self, cells: list[str], days: list[str]) -> None:
        def most(flags: Sequence[object]) -> bool:
            return 2 * sum(map(bool, flags)) > len(flags)

        self._has_dates = bool(DATE_TIME.match(cells[0].strip())) or most(
            [DATE_TIME.match(cell.strip()) for cell in cells]
        )
        if self._has_dates:
            return
        place = self._layout.describe(self._index)
        self._joins_days = bool(days) and most([":" in cell for cell in cells])
        if days and not self._joins_days and self._layout.unit is None:
            numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
            digits = max((len(cell.partition(".")[0]) for cell in numbers), default=0)
            digits += digits == 5  # a spreadsheet drops the leading zero
            if digits in (4, 6) and all(_spell_clock(cell, digits) for cell in numbers):
                self._joins_days, self._clock_digits = True, digits
                self._warn(f"{place} was read as {'hhmmss'[:digits]}; if it holds seconds, give --unit s")
        if self._joins_days:
            self._has_dates = True
        elif self._layout.unit is None and most([_COMPACT.fullmatch(cell) for cell in cells]):
            self._has_dates = self._is_compact = True
            if len(cells[0]) == len("YYYYMMDDhhmm"):
                self._warn(f"{place} was read as YYYYMMDDhhmm; if it holds milliseconds, give --unit ms")
        elif len(set(days)) > 1 and self._layout.date is not None:
            self._warn(f"{place} holds numbers, so {self._layout.describe(self._layout.date)} was not used")

    def _refuse_day_numbers(self, texts: list[str], numbers: Floats) -> None:
        if not all(map(_DAY_NUMBER.fullmatch, texts)):
            return
        heading = self._layout.header[self._index] if self._layout.header else ""
        # As days they are whole seconds, or intervals of minutes; as seconds they are nothing round.
        distinct = np.unique(numbers)
        seconds, steps = distinct * DAY_SECONDS, np.diff(distinct) * 1000
        is_round = np.allclose(steps, steps.round(), rtol=0, atol=1e-3)
        fits_days = self._options.on_grid or np.allclose(seconds, seconds.round(), rtol=0, atol=0.01)
        if heading in ("date", "datetime", "timestamp") or (
            len(distinct) > 3 and fits_days and not is_round and np.median(steps) < 100
        ):
            raise InputError(
                f"{excerpt(texts[0])} looks like a spreadsheet's day number; "
                "save the column as dates, or give --unit s if these are seconds"
            )


def _spell_compact(text: str) -> str:
    if not (match := _COMPACT.fullmatch(text)):
        return text
    return "{}-{}-{} {}:{}:{:0>2}.{}".format(*match.groups("0"))


def _spell_clock(text: str, digits: int) -> str:
    whole, point, fraction = text.partition(".")
    match = _CLOCK_DIGITS.fullmatch(whole.zfill(digits) + point + fraction) if digits and whole else None
    return ":".join(filter(None, match.groups())) if match else ""
