"""Splitting one line of a table into cells."""

import csv
import re

from streamfit.formats.dates import DATE_TIME
from streamfit.formats.rejections import excerpt
from streamfit.support.errors import InputError

# A spreadsheet's error in the first cell is a bad row, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_BLANK_SEPARATED = re.compile(rf'"[^"]*"|{DATE_TIME.pattern}(?!\S)|\S+')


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
