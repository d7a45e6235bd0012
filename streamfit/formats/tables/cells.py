"""Splitting one line of a table into cells, and reading cells as numbers."""

import csv
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME
from streamfit.formats.rejections import excerpt
from streamfit.formats.times import NUMBER
from streamfit.support.errors import InputError

# A spreadsheet's error in the first cell is a bad row, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_BLANK_SEPARATED = re.compile(rf'"[^"]*"|{DATE_TIME.pattern}(?!\S)|\S+')
_MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
# A cell that marks its line as data: a number, a date or a time of day.
DATA_CELL = re.compile(
    rf"{NUMBER.pattern}|{DATE_TIME.pattern}|\d+,\d+|[+-]?(?i:nan|inf)|\d+[/.]\d+[/.]\d+.*|\d+:\d\d\S*"
)

Value = TypeVar("Value")


def is_ignorable(line: str) -> bool:
    """Whether the line is a comment, or has only empty cells."""
    return not line.strip(' \t\xa0,;|"') or bool(_COMMENT.match(line))


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell[0].strip('"') for cell in _BLANK_SEPARATED.finditer(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{excerpt(line)} is not a row of a table: {error}") from None
    return [cell.strip() for cell in cells]


def find_separator(line: str) -> str | None:
    """The separator of the line's cells, or None for blanks."""
    unquoted = re.sub(r'"[^"]*"', "", line.rstrip(" "))
    return next((separator for separator in "\t;,|" if separator in unquoted), None)


def ends_in_quotes(line: str, separator: str | None) -> bool:
    """Whether the line's last cell is quoted and goes on in the next line."""
    return separator is not None and '"' in line and bool(_open_row(separator).fullmatch(line))


@cache
def _open_row(separator: str) -> re.Pattern[str]:
    quoted, mark = r' *+"(?:[^"]++|"")*+', re.escape(separator)
    return re.compile(rf'(?:(?:{quoted}"|(?! *+"))[^{mark}]*+{mark})*+{quoted}')


def convert(texts: Sequence[str], lines: Sequence[int], parse: Callable[[str], Value]) -> list[Value]:
    values: list[Value] = []
    try:
        values.extend(map(parse, texts))
    except InputError as error:
        raise InputError(f"line {lines[len(values)]}: {error}") from None
    return values


class NumberSpelling:
    """One column's decimal commas. Except between semicolons, 1,234 may be a thousand times as much."""

    def __init__(self, separator: str | None, warn: Warn) -> None:
        self._separator, self._warn = separator, warn
        self._is_settled = False

    def with_points(self, texts: list[str], lines: Sequence[int]) -> list[str]:
        if "," not in "".join(texts):
            return texts
        numbers = [row for row, text in enumerate(texts) if NUMBER.fullmatch(re.sub("[,.]", "", text))]
        commas, points = ([row for row in numbers if sign in texts[row]] for sign in ",.")
        if commas and not self._is_settled and all(_MAYBE_THOUSANDS.fullmatch(texts[row]) for row in commas):
            place = f"line {lines[commas[0]]}: the comma in {excerpt(texts[commas[0]])}"
            if self._separator != ";":
                raise InputError(f"{place} could mark decimals or thousands; save plain numbers with a point")
            self._warn(f"{place} was read as a decimal comma")
        self._is_settled = self._is_settled or bool(commas)
        if commas and points:
            row = max(commas[0], points[0])
            raise InputError(
                f"line {lines[row]}: with {excerpt(texts[row])} the column has both commas and points; "
                "save it without thousands separators"
            )
        return [text.replace(",", ".") for text in texts]
