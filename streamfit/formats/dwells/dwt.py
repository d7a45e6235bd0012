"""QuB's `.dwt` records, as tables of dwells: segments of text, each a header and rows of class and dwell."""

import re
from collections.abc import Iterator
from itertools import groupby

from streamfit.formats.charsets import Warn
from streamfit.formats.dwells.sweeps import note_sweeps
from streamfit.formats.options import ReadOptions
from streamfit.formats.rejections import excerpt
from streamfit.formats.source import TextBlock
from streamfit.formats.tables.cells import is_ignorable
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.reader import Table, read_tables
from streamfit.support.errors import InputError

# The full form goes on with the sampling interval, the start and each class's amplitude.
_SEGMENT_HEADER = re.compile(r"(?i)\s*Segment:\s*\d+(?:\s+Dwells:\s*(\d{1,18})|(?!.*Dwells))(?!\S)")
_SAMPLING = re.compile(r"(?i)Sampling\(ms\):\s*(\d{0,9}\.?\d{1,20}(?:e[+-]?0?\d{1,2})?)(?!\S)")
_ROW = re.compile(r"\s*\d+\s+[\d.][\d.eE+-]*\s*")
_ROW_LAYOUT = Layout(separator=None, width=2, unit="ms", value=1, state=0)


def is_dwt(block: TextBlock) -> bool:
    lines = (line for line in block.text.split("\n") if not is_ignorable(line))
    first, second = next(lines, ""), next(lines, "")
    # With no count of dwells, the line could also be a table's title.
    return _opens_segment(first) and ("dwells:" in first.casefold() or bool(_ROW.fullmatch(second)))


def read_dwt(blocks: Iterator[TextBlock], warn: Warn) -> Iterator[Table]:
    """Each segment must hold as many dwells as its header says, if it says."""
    segments = header_line = found = 0
    declared: int | None = None
    resolution = 0.0

    def check_segment() -> None:
        if declared is not None and found != declared:
            raise InputError(
                f"line {header_line}: the segment should have {declared:,} dwells but has {found:,}"
            )

    for block in blocks:
        numbered = enumerate(block.text.split("\n")[:-1], block.first_line)
        for are_headers, group in groupby(numbered, lambda row: _opens_segment(row[1])):
            lines = list(group)
            if are_headers:
                for number, line in lines:
                    check_segment()
                    resolution = float(sampling[1]) / 1e3 if (sampling := _SAMPLING.search(line)) else 0.0
                    segments, header_line, declared, found = (
                        segments + 1,
                        number,
                        _declared_dwells(number, line),
                        0,
                    )
                continue
            rows = TextBlock(lines[0][0], "".join(" ".join(line.split()) + "\n" for _, line in lines))
            for table in read_tables([rows], _ROW_LAYOUT, ReadOptions("dwells"), warn):
                table.breaks[0] = not found
                found += len(table.values)
                yield table._replace(resolution=resolution)
    check_segment()
    note_sweeps(segments, "segments", warn)


def _opens_segment(line: str) -> bool:
    return line.lstrip()[:8].casefold() == "segment:"


def _declared_dwells(number: int, line: str) -> int | None:
    if not (header := _SEGMENT_HEADER.match(line)):
        raise InputError(f"line {number}: {excerpt(line)} is not a header such as 'Segment: 1 Dwells: 250'")
    return int(header[1]) if header[1] else None
