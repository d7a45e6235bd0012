"""Idealised single-channel records, as tables of dwells: QuB's `.dwt` and DCPROGS's `.scn`."""

import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Block, Source
from streamfit.formats.tables.columns import Layout
from streamfit.formats.tables.layout import is_ignorable
from streamfit.formats.tables.reader import Table, read_tables
from streamfit.formats.times import excerpt
from streamfit.formats.wire.writer import DEFAULT_STREAM
from streamfit.support.errors import InputError

# The version, where the data start (counted from 1), and the number of intervals.
_SCN_START = struct.Struct("<iii")
_SCN_VERSIONS = (-103, 103, 104)
_SHORTEST_SCN_HEADER = 153
# The full form goes on with the sampling interval, the start and each class's amplitude.
_DWT_HEADER = re.compile(r"\s*Segment:\s*\d+\s+Dwells:\s*(\d{1,18})(?!\S)", re.IGNORECASE)
_DWT_ROWS = Layout(separator=None, width=2, unit="ms", value=1, state=0)


def is_scn(head: bytes) -> bool:
    if len(head) < _SCN_START.size:
        return False
    version, start, _ = _SCN_START.unpack_from(head)
    # The version alone is also the letter g or h in UTF-32.
    return version in _SCN_VERSIONS and start > _SHORTEST_SCN_HEADER


def is_dwt(block: Block) -> bool:
    first = next((line for line in block.text.split("\n") if not is_ignorable(line)), "")
    return _opens_segment(first) and "dwells:" in first.casefold()


def read_scn(source: Source, warn: Warn) -> Iterator[Table]:
    """The file is held whole, since all its durations come before all its amplitudes."""
    from dcio.formats import scn

    data = b"".join(source.chunks)
    _, start, count = _SCN_START.unpack_from(data)
    # Four bytes of duration, two of amplitude and one of flags.
    if count < 0 or len(data) < start - 1 + 7 * count:
        raise InputError(f"this .scn file is damaged or cut short: it should hold {count:,} intervals")
    # dcio reads only from a path, and the bytes may have come through a pipe or gzip.
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        (copy := Path(folder, "record.scn")).write_bytes(data)
        try:
            record = scn.read(copy)
        except (EOFError, ValueError):
            raise InputError("the header of this .scn file is damaged or cut short") from None
    durations, flags = record.intervals, record.flags
    if dropped := count - len(durations):
        warn(f"{dropped:,} unfinished opening(s) after the last shut interval were left out")
    if not len(durations):
        return
    # dcio scales amplitudes by a calibration that it misreads in version 103, and that may be zero.
    amplitudes = np.frombuffer(data, "<i2", len(durations), start - 1 + 4 * count)
    unusable = ~record.usable_mask
    if (bad := ~(unusable | (np.isfinite(durations) & (durations >= 0)))).any():
        raise InputError(f"interval {bad.argmax() + 1:,} lasts {durations[bad][0]:g} s; the file is damaged")
    sweeps = ((flags & scn.FLAG_SWEEP_FIRST) != 0) | np.roll((flags & scn.FLAG_SWEEP_LAST) != 0, 1)
    if sweeps[1:].any():
        warn(f"the file has {sweeps[1:].sum() + 1:,} sweeps, with a break between each and the next")
    yield Table(DEFAULT_STREAM, durations, np.where(amplitudes == 0, "0", "1"), "state", sweeps, unusable)


def read_dwt(blocks: Iterable[Block], warn: Warn) -> Iterator[Table]:
    """Each segment must hold as many dwells as its header says."""
    segments = header_line = promised = found = 0

    def check_segment() -> None:
        if found != promised:
            raise InputError(
                f"line {header_line}: the segment should have {promised:,} dwells but has {found:,}"
            )

    for block in blocks:
        numbered = enumerate(block.text.split("\n")[:-1], block.first_line)
        for are_headers, group in groupby(numbered, lambda row: _opens_segment(row[1])):
            lines = list(group)
            if are_headers:
                for number, line in lines:
                    check_segment()
                    segments, header_line, promised, found = segments + 1, number, _promised(number, line), 0
                continue
            rows = Block(lines[0][0], "".join(" ".join(line.split()) + "\n" for _, line in lines))
            for table in read_tables([rows], _DWT_ROWS, ReadOptions("dwells"), warn):
                table.breaks[0] = not found
                found += len(table.values)
                yield table
    check_segment()
    if segments > 1:
        warn(f"the file has {segments:,} segments, with a break between each and the next")


def usable_dwells(tables: Iterable[Table], warn: Warn) -> Iterator[Table]:
    """Unusable rows become one break before the next usable row. A stream's first row has no break."""
    break_is_due: dict[str, bool] = {}
    dropped = 0
    for table in tables:
        assert table.marks is not None
        unusable = np.zeros_like(table.breaks) if table.unusable is None else table.unusable
        dropped += int(unusable.sum())
        kept = np.flatnonzero(~unusable)
        if len(kept):
            breaks = (table.breaks | np.append(break_is_due.get(table.stream, False), unusable[:-1]))[kept]
            breaks[0] &= table.stream in break_is_due
            yield Table(table.stream, table.values[kept], table.marks[kept], table.field, breaks)
        if len(kept) or table.stream in break_is_due:
            break_is_due[table.stream] = bool(unusable[-1])
    if dropped and not break_is_due:
        raise InputError("every dwell in it is marked unusable")
    if dropped:
        warn(f"{dropped:,} unusable interval(s) were taken as breaks in observation")


def _opens_segment(line: str) -> bool:
    return line.lstrip()[:8].casefold() == "segment:"


def _promised(number: int, line: str) -> int:
    if not (header := _DWT_HEADER.match(line)):
        raise InputError(f"line {number}: {excerpt(line)} is not a header such as 'Segment: 1 Dwells: 250'")
    return int(header[1])
