"""Dwells that a file marks as unusable, turned into breaks in observation."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.tables.reader import Table
from streamfit.support.errors import InputError


def usable_dwells(tables: Iterable[Table], warn: Warn) -> Iterator[Table]:
    """Unusable rows become one break before the next usable row. A stream's first row has no break."""
    # For each stream that has had a usable row: whether its last row was unusable.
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
            yield table._replace(
                values=table.values[kept], marks=table.marks[kept], breaks=breaks, unusable=None
            )
        if len(kept) or table.stream in break_is_due:
            break_is_due[table.stream] = bool(unusable[-1])
    if dropped and not break_is_due:
        raise InputError("every dwell in it is marked unusable")
    if dropped:
        warn(f"{dropped:,} unusable interval(s) were taken as breaks in observation")
