"""Putting the events of one file or several in order of time, through a temporary file."""

import tempfile
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfit.clock.ordering.whole import has_own_delays, in_order, is_newest_first, is_shuffled
from streamfit.events.stamps import Field, Stamps

Rows = NDArray[Any]
Batches = Iterator[tuple[str, Stamps]]

# `key` is the time; but after a step back, the latest time before it, which keeps a file's segments in order.
_ORDER = ("key", "segment", "time")
_EVENT = [("time", "i8"), ("stream", "i4"), ("mark", "i4"), ("break", "?"), ("work", "f8")]
_ARRIVED, _SORTED = np.dtype(_EVENT), np.dtype([("key", "i8"), ("segment", "i4"), *_EVENT])
_NO_MARK = -1
# Sorted at a time, as one run of the merge sort, in some 80 MB.
# Steps and wild stamps are judged within this many events.
RUN_EVENTS = 1 << 19
# Given out at a time: about as many as a chunk of text holds.
_BATCH_EVENTS = 1 << 14
# The fewest rows of a run that are worth a read.
_LEAST_READ = 256
# A step is recognised only with this many events on both sides of it.
_STEP_MARGIN = 64
# The quantiles that give a file's span, whatever its wild stamps say.
_BULK = 0.01, 0.99
# A smaller store never touches the disk.
_MEMORY_BYTES = 1 << 22


class _Store:
    """Rows in a temporary file that has no name, so that it cannot be left behind."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._file, self._dtype = tempfile.SpooledTemporaryFile(_MEMORY_BYTES), dtype  # noqa: SIM115
        self.length = 0

    def append(self, rows: Rows) -> range:
        self._file.seek(self.length * self._dtype.itemsize)
        self._file.write(rows.tobytes())
        self.length += len(rows)
        return range(self.length - len(rows), self.length)

    def read(self, rows: range) -> Rows:
        self._file.seek(rows.start * self._dtype.itemsize)
        return np.frombuffer(self._file.read(len(rows) * self._dtype.itemsize), self._dtype)

    def close(self) -> None:
        self._file.close()


class Spool:
    """Holds events as they came, and gives them back so or sorted. `tally` counts what sorting did."""

    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self._arrived, self._sorted = _Store(_ARRIVED), _Store(_SORTED)
        self._streams: dict[str, int] = {}
        self._marks: dict[tuple[Field, str], int] = {}
        self._latest: dict[int, int] = {}
        self._runs: list[range] = []
        self._segments = 0
        self.has_falls = False

    def close(self) -> None:
        self._arrived.close()
        self._sorted.close()

    def __len__(self) -> int:
        return self._arrived.length

    def extend(self, batches: Iterable[tuple[str, Stamps]]) -> None:
        for name, stamps in batches:
            if not len(stamps):
                continue
            rows, times = np.zeros(len(stamps), _ARRIVED), stamps.times
            stream = self._streams.setdefault(name, len(self._streams))
            rows["time"], rows["stream"], rows["mark"] = times, stream, _NO_MARK
            if stamps.marks is not None:
                codes = [
                    self._marks.setdefault((stamps.field, text), len(self._marks)) for text in stamps.labels
                ]
                rows["mark"] = np.array(codes)[stamps.marks]
            rows["work"] = np.nan if stamps.work is None else stamps.work
            if stamps.breaks is not None:
                rows["break"] = stamps.breaks
            self.has_falls |= bool(
                times[0] < self._latest.get(stream, times[0]) or (times[1:] < times[:-1]).any()
            )
            self._latest[stream] = int(times[-1])
            self._arrived.append(rows)

    def is_newest_first(self, file: range) -> bool:
        return self._mostly(is_newest_first, file)

    def is_scattered(self, file: range) -> bool:
        """Whether its disorder is not that of senders that lag."""
        return self._mostly(is_shuffled, file) or self._mostly(has_own_delays, file[: RUN_EVENTS - 1])

    def _mostly(self, test: Callable[[NDArray[np.int64]], bool], file: range) -> bool:
        """Whether the streams with most of the events pass, judged on rows from all through the file."""
        sample = self._sample(file)
        passed = sum(
            len(rows) for rows in _by_stream(sample) if not rows["break"].any() and test(rows["time"])
        )
        return 2 * passed > len(sample)

    def _sample(self, file: range) -> Rows:
        stride = len(file) // RUN_EVENTS + 1
        chunks = [self._arrived.read(chunk)[::stride].copy() for chunk in _chunks(file)]
        return np.concatenate(chunks or [np.empty(0, _ARRIVED)])

    def sort(self, file: range, clock_faults: bool) -> None:
        """Prepare these rows, which are one file's, for `merged`."""
        is_reversed = self.is_newest_first(file)
        self.tally["reordered"] += len(file) - 1 if is_reversed else 0
        # For each stream: its current segment, that segment's least key, and the latest time so far.
        progress: dict[int, tuple[int, int, int]] = {}
        span = 0.0
        if len(file) > RUN_EVENTS:
            span = float(np.ptp(np.quantile(self._sample(file)["time"] / 1.0, _BULK)))
        while file:
            rows = self._arrived.read(file[-RUN_EVENTS:] if is_reversed else file[:RUN_EVENTS])
            rows = rows[::-1] if is_reversed else rows
            if len(rows) < len(file):
                rows = rows[: _quiet_end(rows["time"])]
            file = file[: -len(rows)] if is_reversed else file[len(rows) :]
            run = np.concatenate(
                [self._keyed(part, progress, clock_faults, span) for part in _by_stream(rows)]
            )
            self._runs.append(self._sorted.append(_sorted(run)))

    def _keyed(
        self, rows: Rows, progress: dict[int, tuple[int, int, int]], clock_faults: bool, span: float
    ) -> Rows:
        """One stream's rows in order, without wild stamps, and with their places in the merged record."""
        stream, times, earliest = int(rows["stream"][0]), rows["time"].copy(), int(np.iinfo(np.int64).min)
        stamps = replace(_unmarked(rows), marks=rows["mark"].copy())
        if (times[1:] < times[:-1]).any():
            stamps = in_order(stamps, clock_faults, self.tally, span)
        keyed = np.zeros(len(stamps), _SORTED)
        keyed["time"], keyed["stream"], keyed["mark"] = stamps.times, stream, stamps.marks
        keyed["break"] = False if stamps.breaks is None else stamps.breaks
        keyed["work"] = np.nan if stamps.work is None else stamps.work
        if stream not in progress:
            self._segments += 1
        segment, floor, latest = progress.get(stream, (self._segments, earliest, earliest))
        breaks = keyed["break"].cumsum()
        reached = np.maximum.accumulate(np.append(latest, stamps.times))
        floors = np.append(floor, reached[:-1][keyed["break"]])[breaks]
        keyed["key"] = np.maximum(stamps.times, floors)
        keyed["segment"] = np.where(breaks, self._segments + breaks, segment)
        self._segments += int(breaks[-1])
        progress[stream] = int(keyed["segment"][-1]), int(floors[-1]), int(reached[-1])
        return keyed

    def as_arrived(self, progress: Callable[[float], None]) -> Batches:
        return self._batches(map(self._arrived.read, _chunks(range(len(self)))), progress)

    def merged(self, progress: Callable[[float], None]) -> Batches:
        return self._batches(self._merged_rows(), progress)

    def _merged_rows(self) -> Iterator[Rows]:
        unread, size = list(self._runs), max(RUN_EVENTS // max(len(self._runs), 1), _LEAST_READ)
        held = [np.empty(0, _SORTED)] * len(unread)
        while any(unread) or any(map(len, held)):
            for run, rest in enumerate(unread):
                if rest and len(held[run]) < size // 2:
                    held[run], unread[run] = np.append(held[run], self._sorted.read(rest[:size])), rest[size:]
            # Nothing that is unread can come before this place.
            bound = min((_place(held[run][-1], run) for run, rest in enumerate(unread) if rest), default=None)
            due = []
            for run, rows in enumerate(held):
                count = (
                    len(rows)
                    if bound is None
                    else bisect_right(rows, bound, key=lambda row: _place(row, run))
                )
                due.append(rows[:count])
                held[run] = rows[count:]
            rows = _sorted(np.concatenate(due))
            yield from (rows[chunk.start : chunk.stop] for chunk in _chunks(range(len(rows))))

    def _batches(self, chunks: Iterable[Rows], progress: Callable[[float], None]) -> Batches:
        names, marks, done = list(self._streams), list(self._marks), 0
        fields = np.array([field for field, _ in marks], str)
        for chunk in chunks:
            for rows in _by_stream(chunk):
                marked = np.flatnonzero(rows["mark"] != _NO_MARK)
                kinds = fields[rows["mark"][marked]]
                for part in np.split(rows, marked[1:][kinds[1:] != kinds[:-1]]):
                    yield names[part["stream"][0]], _stamps(part, marks)
            progress((done := done + len(chunk)) / len(self))


def _unmarked(rows: Rows) -> Stamps:
    work = None if np.isnan(rows["work"]).all() else rows["work"].copy()
    return Stamps(
        rows["time"].copy(), breaks=rows["break"].copy() if rows["break"].any() else None, work=work
    )


def _stamps(rows: Rows, marks: list[tuple[Field, str]]) -> Stamps:
    stamps = _unmarked(rows)
    if rows["mark"].max() == _NO_MARK:
        return stamps
    used, codes = np.unique(rows["mark"], return_inverse=True)
    labels = tuple("" if code == _NO_MARK else marks[code][1] for code in used.tolist())
    return replace(stamps, marks=codes.astype(np.int32), labels=labels, field=marks[used[-1]][0])


def _chunks(rows: range) -> Iterator[range]:
    return (rows[start : start + _BATCH_EVENTS] for start in range(0, len(rows), _BATCH_EVENTS))


def _by_stream(rows: Rows) -> list[Rows]:
    if (rows["stream"] == rows["stream"][:1]).all():
        return [rows] if len(rows) else []
    rows = rows.take(np.argsort(rows["stream"], kind="stable"))
    return np.split(rows, np.flatnonzero(np.diff(rows["stream"])) + 1)


def _sorted(rows: Rows) -> Rows:
    return rows.take(np.lexsort([rows[name] for name in reversed(_ORDER)]))


def _place(row: Any, run: int) -> tuple[int, ...]:
    return *(int(row[name]) for name in _ORDER), run


def _quiet_end(times: NDArray[np.int64]) -> int:
    """Where to end a run: of two places near the end, the one that is less like a step of the clock."""
    ends = len(times) - _STEP_MARGIN, len(times) - 3 * _STEP_MARGIN
    return min(ends, key=lambda end: np.ptp(times[end - _STEP_MARGIN : end + _STEP_MARGIN] / 1.0))
