"""DCPROGS's binary `.scn` records, as a table of dwells."""

import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.dwells.levels import states_of
from streamfit.formats.dwells.sweeps import note_sweeps
from streamfit.formats.source import Source
from streamfit.formats.tables.reader import Table
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

# The version, where the data start (counted from 1), and the number of intervals.
_HEADER_START = struct.Struct("<iii")
_VERSIONS = (-103, 103, 104)
_SHORTEST_HEADER_BYTES = 153


def is_scn(head: bytes) -> bool:
    if len(head) < _HEADER_START.size:
        return False
    version, start, _ = _HEADER_START.unpack_from(head)
    # The version alone is also the letter g or h in UTF-32.
    return version in _VERSIONS and start > _SHORTEST_HEADER_BYTES


def read_scn(source: Source, double_openings: str | None, warn: Warn) -> Iterator[Table]:
    """The file is held whole, since all its durations come before all its amplitudes."""
    from dcio.formats import scn

    data = b"".join(source.chunks)
    _, start, count = _HEADER_START.unpack_from(data)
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
    note_sweeps(int(sweeps[1:].sum()) + 1, "sweeps", warn)
    states = states_of(amplitudes, durations, ~unusable, double_openings, warn)
    yield Table(DEFAULT_STREAM, durations, states, "state", sweeps, unusable)
