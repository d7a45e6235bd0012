"""A table's lines as rows of cells, without its repeated headers and its footers."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import DATA_CELL, ends_in_quotes, is_ignorable, split_cells
from streamfit.formats.tables.columns import Layout, is_moment
from streamfit.formats.tables.selection import Selection
from streamfit.support.errors import InputError

# The longest cell that the csv module reads. A quote still open after this was never meant as one.
_MAX_ROW_CHARACTERS = 1 << 17
# The cell by which a row that has no time shows that it sums up the others.
_FOOTER = re.compile(
    r"(?i)(?:grand |sub-?)?(?:totals?|sum|summary|average|avg|mean|count|min|max)(?:[: ].*)?"
    r"|\(?\d[\d,]* (?:rows?|records?)\b.*"
)


class Rows(NamedTuple):
    """A block's rows, as text. A column is gathered only when it is asked for."""

    lines: Sequence[int]  # each row's line number
    column: Callable[[int], list[str]]

    def take(self, rows: Sequence[int]) -> "Rows":
        def column(index: int) -> list[str]:
            return list(map(self.column(index).__getitem__, rows))

        return self if len(rows) == len(self.lines) else Rows([self.lines[row] for row in rows], column)

    def followed_by(self, later: "Rows") -> "Rows":
        return Rows([*self.lines, *later.lines], lambda index: self.column(index) + later.column(index))


def split_rows(blocks: Iterable[TextBlock], layout: Layout, selection: Selection) -> Iterator[Rows]:
    splitter = _LineSplitter(layout, selection)
    for block in blocks:
        rows = (None if splitter.open_row else _split_regular(block, layout)) or splitter.split(block)
        yield _without_summaries(rows, layout, selection)
    yield splitter.finish()


def _rows_of(lines: Sequence[int], cells: list[str], width: int) -> Rows:
    return Rows(lines, lambda index: cells[index::width])


def _split_regular(block: TextBlock, layout: Layout) -> Rows | None:
    """All cells in one split, if every line is a full row with nothing to skip, unquote or trim."""
    text, separator = block.text, layout.separator or " "
    if any(letter in text for letter in '"#') or (layout.separator is None and "\t" in text):
        return None
    data = np.frombuffer(text.encode(), np.uint8)
    ends = data[(data == ord(separator)) | (data == ord("\n"))]
    row = np.frombuffer((separator * (layout.width - 1) + "\n").encode(), np.uint8)
    if len(ends) % layout.width or (ends.reshape(-1, layout.width) != row).any():
        return None
    cells = text[:-1].replace("\n", separator).split(separator)
    if not text.isascii() or (layout.separator is not None and (" " in text or "\t" in text)):
        cells = [cell.strip() for cell in cells]
    rows = _rows_of(
        range(block.first_line, block.first_line + len(cells) // layout.width), cells, layout.width
    )
    return rows if all(cells if layout.separator is None else rows.column(layout.value)) else None


class _LineSplitter:
    """Splits line by line. A row whose quotes are open goes on in the next line, or the next block."""

    def __init__(self, layout: Layout, selection: Selection) -> None:
        self.open_row = ""
        self._opened_at = 0
        self._layout, self._selection = layout, selection
        self._lines: list[int] = []
        self._cells: list[str] = []

    def split(self, block: TextBlock) -> Rows:
        separator = self._layout.separator
        for number, line in enumerate(block.text.removesuffix("\n").split("\n"), block.first_line):
            if self.open_row and (len(self.open_row) > _MAX_ROW_CHARACTERS or self._is_whole_row(line)):
                self._abandon_quote()
            if self.open_row:
                self.open_row += "\n" + line
                if '"' in line and not ends_in_quotes('"' + line, separator):
                    self._add(self._opened_at, self.open_row)
                    self.open_row = ""
            elif not is_ignorable(line):
                if ends_in_quotes(line, separator):
                    self.open_row, self._opened_at = line, number
                else:
                    self._add(number, line)
        return self._hand_over()

    def finish(self) -> Rows:
        self._abandon_quote()
        return self._hand_over()

    def _is_whole_row(self, line: str) -> bool:
        """A stray quote must not swallow the rows below it."""
        cells = split_cells(line, self._layout.separator)
        return len(cells) == self._layout.width and bool(DATA_CELL.fullmatch(cells[self._layout.value]))

    def _abandon_quote(self) -> None:
        for number, line in enumerate(self.open_row.split("\n"), self._opened_at):
            if not is_ignorable(line):
                self._add(number, line)
        self.open_row = ""

    def _add(self, number: int, line: str) -> None:
        width = self._layout.width
        try:
            row = split_cells(line, self._layout.separator)
        except InputError as error:
            self._selection.reject(number, error)
            return
        if len(row) > width and not any(row[width:]):
            del row[width:]
        if len(row) == width:
            self._lines.append(number)
            self._cells += row
        elif row and _FOOTER.fullmatch(row[0]) and not any(map(is_moment, row)):
            self._selection.leave_out("footer row", number, excerpt(line))
        else:
            self._selection.reject(number, f"expected {width} column(s) in {excerpt(line)}")

    def _hand_over(self) -> Rows:
        rows = _rows_of(self._lines, self._cells, self._layout.width)
        self._lines, self._cells = [], []
        return rows


def _without_summaries(rows: Rows, layout: Layout, selection: Selection) -> Rows:
    if layout.options and layout.options.values == "samples":
        return rows  # any text is a state
    texts = rows.column(layout.value if layout.clock is None else layout.clock)
    heading = layout.header[layout.value] if layout.header else None
    if min(texts, default="0") >= "0" and max(texts, default="0") < ":" and not (heading or "")[:1].isdigit():
        return rows
    odd = [row for row, text in enumerate(texts) if not DATA_CELL.fullmatch(text)]
    columns = [rows.column(index) for index in range(layout.width)] if odd else []
    dropped = set()
    for row in odd:
        cells = [column[row] for column in columns]
        is_header = tuple(cell.casefold() for cell in cells) == layout.header
        if is_header or any(map(_FOOTER.fullmatch, cells)):
            kind = "repeated header" if is_header else "footer row"
            selection.leave_out(kind, rows.lines[row], excerpt((layout.separator or " ").join(cells)))
            dropped.add(row)
    return rows.take([row for row in range(len(texts)) if row not in dropped])
