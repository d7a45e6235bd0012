"""The sampling interval that a file gives for its dwells."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from streamfit.clock.sweeps import cuts_would_matter
from streamfit.formats.charsets import Warn
from streamfit.formats.tables.reader import Table
from streamfit.support.durations import format_duration

# How far a dwell may be from a whole number of samples: in samples, and as a share for a rounded interval.
_OFF_GRID, _ROUNDED_INTERVAL = 0.05, 0.002


def shared_resolution(tables: Sequence[Table], warn: Warn) -> float:
    """The tables' sampling interval, if they share one and their dwells keep to it; otherwise 0."""
    intervals = {table.resolution for table in tables}
    if intervals == {0.0}:
        return 0.0
    if len(intervals) > 1:
        warn("the segments do not share a sampling interval, so none is taken as --resolution")
        return 0.0
    interval = format_duration(tables[0].resolution)
    if not all(map(_is_on_grid, tables)):
        warn(f"the dwells are not multiples of the header's {interval}, so it is ignored")
        return 0.0
    warn(f"the header's sampling interval of {interval} is the --resolution, unless you give one")
    return tables[0].resolution


def noting_settings(tables: Iterable[Table], warn: Warn) -> Iterator[Table]:
    """A stream's events cannot say how they were recorded, so its tracker must be told."""
    is_noted, segments, dwells = False, 0, 0
    for table in tables:
        if table.resolution and not is_noted and _is_on_grid(table):
            is_noted, interval = True, format_duration(table.resolution).replace(" ", "")
            warn(f"the dwells are sampled; with a dead time, the tracker needs --resolution {interval}")
        if table.field == "state":
            segments, dwells = segments + int(table.breaks.sum()), dwells + len(table.breaks)
        yield table
    if cuts_would_matter(segments, dwells):
        warn("the segments are short; if they end at set times, the tracker needs --last-dwell cut")


def _is_on_grid(table: Table) -> bool:
    with np.errstate(all="ignore"):
        samples = table.values / table.resolution
        return bool((abs(samples - np.rint(samples)) <= _OFF_GRID + _ROUNDED_INTERVAL * samples).all())
