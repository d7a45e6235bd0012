"""The first sheet of an .xlsx workbook, as CSV. A line's number is its row's."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import IO, Any
from xml.parsers import expat

from streamfit.formats.charsets import Warn
from streamfit.formats.containers.limits import check_line, damage_named, from_extra
from streamfit.formats.rejections import excerpt

_DAY_MICROSECONDS = 86_400 * 10**6
# A date is a float of days, good to a microsecond; or to five, where a writer keeps only 15 digits.
_SHORT_DIGITS, _SHORT_ERROR, _FULL_ERROR = 15, 5, 1


class _RowSize:
    """Measures each row or shared text as its XML goes by. An element counts as a byte, as a comma would."""

    def __init__(self) -> None:
        self._size: int | None = None  # None outside one
        self._is_formula = False

    def start(self, tag: str, _: object) -> None:
        name = tag.rpartition(":")[2]
        self._is_formula = name == "f"
        if self._size is not None:
            self._add(1)
        elif name in ("row", "si"):
            self._size = 0

    def end(self, tag: str) -> None:
        if tag.rpartition(":")[2] in ("row", "si"):
            self._size = None

    def text(self, text: str) -> None:
        self._add(0 if self._is_formula else len(text))

    def _add(self, size: int) -> None:
        if self._size is not None:
            self._size += size
            check_line(self._size, "a row of the workbook")


def check_rows(archive: zipfile.ZipFile) -> None:
    """openpyxl builds a whole row before it gives any of it, at some 500 bytes a cell."""
    for member in archive.infolist():
        parser, size = expat.ParserCreate(), _RowSize()
        parser.StartElementHandler, parser.EndElementHandler = size.start, size.end
        parser.CharacterDataHandler = size.text
        # A picture is no XML, and openpyxl names the damage in what should be.
        with archive.open(member) as part, suppress(expat.ExpatError):
            parser.ParseFile(part)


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
                check_line(sum(map(len, cells)) + len(cells), f"row {number} of the workbook")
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
