"""The first sheet of an .xlsx workbook, as CSV. A line's number is its row's."""

import warnings
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import IO, Any

from streamfit.formats.charsets import Warn
from streamfit.formats.containers.limits import damage_named, from_extra
from streamfit.formats.rejections import excerpt

_DAY_MICROSECONDS = 86_400 * 10**6
# A date is a float of days, good to a microsecond; or to five, where a writer keeps only 15 digits.
_SHORT_DIGITS, _SHORT_ERROR, _FULL_ERROR = 15, 5, 1


def workbook_as_text(file: IO[bytes], progress: Callable[[float], None], warn: Warn) -> Iterator[bytes]:
    openpyxl = from_extra("openpyxl", "an .xlsx workbook")
    with damage_named("xlsx"):
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        # openpyxl rounds the dates that it knows of to milliseconds.
        vars(book)["_date_formats"] = set()
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        heights = {sheet.title: sheet.max_row for sheet in visible}
        for sheet in visible:
            sheet.reset_dimensions()  # some writers state too few rows, and the rest would be lost
        sheets = [sheet for sheet in visible if any(any(row) for row in sheet.values)]
        if len(sheets) > 1:
            warn(
                f"of its {len(sheets)} sheets only the first, {excerpt(sheets[0].title)}, was read; "
                "to read another, move it to the front"
            )
        for sheet in sheets[:1]:
            width, height = 0, heights[sheet.title]
            for number, row in enumerate(sheet.rows, 1):
                cells = [_cell_text(cell, book.epoch, openpyxl.styles.numbers) for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                width = max(width, len(cells))
                yield csv_line(cells + [""] * (width - len(cells)) if cells else [])
                if height:
                    progress(number / height)


def csv_line(cells: list[str]) -> bytes:
    return (",".join(map(_quoted, cells)) + "\n").encode(errors="replace")


def _quoted(text: str) -> str:
    text = " ".join(text.splitlines())
    return '"' + text.replace('"', '""') + '"' if any(sign in text for sign in ',";\t|#') else text


def _cell_text(cell: Any, epoch: datetime, formats: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, bool):
        return "" if value is None else str(int(value))
    if not isinstance(value, int | float) or not formats.is_date_format(cell.number_format):
        return str(value)
    microseconds = int(value) * _DAY_MICROSECONDS + round((value - int(value)) * _DAY_MICROSECONDS)
    error = _SHORT_ERROR if float(f"{value:.{_SHORT_DIGITS}g}") == value else _FULL_ERROR
    if abs(round(microseconds, -3) - microseconds) <= error:
        microseconds = round(microseconds, -3)
    length = timedelta(microseconds=microseconds)
    if formats.is_timedelta_format(cell.number_format):
        return str(length.total_seconds())
    if 0 <= value < 1:
        return (epoch + length).time().isoformat()
    is_date = formats.is_datetime(cell.number_format.lower()) == "date" and value == int(value)
    return (epoch + length).date().isoformat() if is_date else (epoch + length).isoformat()
