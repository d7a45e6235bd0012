"""Columns of numbers in the event tables of idealising programs."""

import math
from collections import defaultdict

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.rejections import excerpt
from streamfit.formats.tables.cells import NumberSpelling, convert
from streamfit.formats.tables.reader import Texts
from streamfit.formats.tables.rows import Rows
from streamfit.formats.times import NUMBER
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError

# Beyond any time or level in a record, and small enough that differences cannot overflow.
_LARGEST = 1e18


class NumberColumns:
    """Reads one file's columns, each with decimal points or decimal commas."""

    def __init__(self, separator: str | None, warn: Warn) -> None:
        self._spellings: dict[int, NumberSpelling] = defaultdict(lambda: NumberSpelling(separator, warn))

    def numbers(self, rows: Rows, index: int) -> Floats:
        texts = self._spellings[index].with_points(rows.column(index), rows.lines)
        return np.array(convert(texts, rows.lines, _number))

    def levels(self, rows: Rows, index: int) -> Texts:
        """As labels, so that 1 and 1.0 are the same."""
        return np.array([f"{level + 0:g}" for level in self.numbers(rows, index)])


def _number(text: str) -> float:
    value = float(text) if NUMBER.fullmatch(text) else math.nan
    if not abs(value) < _LARGEST:
        raise InputError(f"{excerpt(text)} is not a time or a level")
    return value
