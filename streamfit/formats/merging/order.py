"""Which files are sorted before a tracker sees them, and how several become one record."""

from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from streamfit.clock.notices import sentences
from streamfit.clock.ordering.scales import MAX_LAG, STEP_EVENTS
from streamfit.clock.ordering.whole import is_newest_first, is_shuffled
from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.formats.merging.spool import Batches, Spool
from streamfit.support.errors import InputError

Progress = Callable[[float], None]

# A pipe's order is judged until it has given this many events.
_JUDGED_EVENTS = 1000


class _Span(NamedTuple):
    first: int
    last: int
    file: str
    field: str | None


def file_in_order(
    batches: Batches, is_wire: bool, clock_faults: bool, progress: Progress, warn: Warn
) -> Batches:
    """A whole file as `fit` orders it. Wire lines that could have arrived so are left for the tracker."""
    with closing(Spool()) as spool:
        try:
            spool.extend(batches)
        except InputError:
            yield from spool.as_arrived(progress)
            raise
        file = range(len(spool))
        is_reversed = spool.has_falls and spool.is_newest_first(file)
        if spool.has_falls and (not is_wire or is_reversed or spool.is_scattered(file)):
            spool.sort(file, clock_faults)
            if not is_wire or is_reversed or not spool.tally["clock_step"]:
                for note in sentences(spool.tally, None):
                    warn(note)
                yield from spool.merged(progress)
                return
        yield from spool.as_arrived(progress)


def pipe_in_order(batches: Batches, clock_faults: bool, warn: Warn) -> Batches:
    """Events as they come, unless the first ones are in an order that no live source has."""
    seen, judged = np.empty(0, np.int64), None
    for name, stamps in batches:
        judged = judged or name
        if name == judged and len(seen) < _JUDGED_EVENTS and stamps.breaks is None:
            seen = np.append(seen, stamps.times)
            if len(seen) >= STEP_EVENTS and (is_newest_first(seen) or _is_beyond_lag(seen)):
                warn("the times do not rise, so the events are held until the input ends, and sorted")
                rest = chain([(name, stamps)], batches)
                yield from file_in_order(rest, False, clock_faults, lambda _: None, warn)
                return
        yield name, stamps


def _is_beyond_lag(times: np.ndarray) -> bool:
    """Over a shorter span, lagging senders look shuffled too."""
    return is_shuffled(times) and bool(np.median(abs(np.diff(times / 1.0))) > MAX_LAG / 10)


def files_merged(
    files: Iterable[tuple[str, Batches]], clock_faults: bool, progress: Progress, warn: Warn
) -> Batches:
    """Each file is ordered by itself before the merge, so that a seam is no step of the clock."""
    spans: dict[str, list[_Span]] = {}
    with closing(Spool()) as spool:
        for file, batches in files:
            start = len(spool)
            spool.extend(_measured(file, batches, spans))
            spool.sort(range(start, len(spool)), clock_faults)
        for of_stream in spans.values():
            _check_seams(sorted(of_stream, key=lambda span: span[:3]), warn)
        for note in sentences(spool.tally, None):
            warn(note)
        yield from spool.merged(progress)


def _measured(file: str, batches: Batches, spans: dict[str, list[_Span]]) -> Batches:
    own: dict[str, _Span] = {}
    for name, stamps in batches:
        if len(stamps):
            span = _Span(int(stamps.times.min()), int(stamps.times.max()), file, _field(stamps))
            old = own.get(name, span)
            own[name] = _Span(
                min(old.first, span.first), max(old.last, span.last), file, old.field or span.field
            )
            yield name, stamps
    for name, span in own.items():
        spans.setdefault(name, []).append(span)


def _field(stamps: Stamps) -> str | None:
    if stamps.marks is None or not any(stamps.labels):
        return None
    return "state" if stamps.field == "mark" else stamps.field


def _check_seams(spans: list[_Span], warn: Warn) -> None:
    for earlier, later in pairwise(spans):
        both, field = f"{earlier.file} and {later.file}", earlier.field
        if field != later.field:
            raise InputError(
                f"{both} cannot be one record: only one gives each event a {field or later.field}"
            )
        if later.first < earlier.last and field == "count":
            raise InputError(
                f"{both} hold counts for the same time; add them up, or cut the overlap from one"
            )
        if later.first < earlier.last and field == "state":
            warn(f"{both} overlap in time, and their states were merged as those of one system")
        elif earlier.first == later.first < earlier.last == later.last:
            warn(f"{both} start and end at the same times; if one is a copy, its events count twice")
