"""The advice that a tracker would have given over a whole record, without fitting the model."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from streamfit.clock.notices import notices
from streamfit.clock.ordering.buffer import Due, Released
from streamfit.clock.stage import CleanGaps, ClockStage
from streamfit.events.operations import between, joined
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.events.work import or_unknown
from streamfit.support.arrays import Floats, Integers
from streamfit.support.errors import InputError
from streamfit.tracking.component import Batch
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.scaling.planner import Planner
from streamfit.tracking.settings import BLOCK_GAPS, TrackerSettings

_GAPS_A_BATCH, _COUNTS_A_BLOCK = 1 << 16, 4000
# The calendar takes a run of gaps at once unless an hour ends in it.
_GAPS_A_RUN = 64
# The clock stage looks back over no more parts than this.
_RECENT_PARTS = 40


class History(NamedTuple):
    """Times are nanoseconds. Where the record's clock was set back, they go on from where it was."""

    events: Events  # cleaned
    times: Integers  # at which each gap ends
    work: Floats | None
    changes: Integers  # rows of a time, and the servers advised from then on
    notes: list[str]


def advice_over(
    stamps: Stamps, settings: TrackerSettings, progress: Callable[[float], None] = lambda _: None
) -> History:
    pipeline, tally = Pipeline.opened_by(stamps, replace(settings, block_seconds="off")), Counter[str]()
    if Planner.name not in pipeline.components:
        raise InputError("servers are planned for arrivals or counts, and this record is of states")
    calendar = cast(Calendar, pipeline.components[Calendar.name])
    planner = cast(Planner, pipeline.components[Planner.name])
    if not (parts := _cleaned(pipeline.clock, stamps, tally)):
        raise InputError("a backtest needs arrivals or counts over some time, and the record has too few")
    events, times = joined([part.events for part in parts]), np.concatenate([part.times for part in parts])
    each_work = [or_unknown(part.work, len(part.times)) for part in parts]
    work = np.concatenate(each_work) if pipeline.clock.buffer.measured else None
    set_back = np.maximum(-np.diff(times, prepend=times[0]), 0)
    starts = {*range(0, len(times), _GAPS_A_BATCH), *np.flatnonzero(set_back).tolist(), len(times)}
    shifts, changes, room = set_back.cumsum(), [], np.empty((_GAPS_A_BATCH, 2), np.int64)
    for first, last in pairwise(sorted(starts)):
        batch = Batch(
            between(events, first, last), times[first:last], work if work is None else work[first:last]
        )
        batch.edges = [*range(0, last - first, _GAPS_A_RUN), last - first]
        calendar = calendar.through(batch)(len(batch.edges) - 2)
        while (after := planner.with_changes(batch, 0, last - first, room))[1] == len(room):
            room = np.empty((4 * len(room), 2), np.int64)
        planner = after[0]
        changes.append(np.add(room[: after[1]], (shifts[first], 0)))
        progress(last / len(times))
    notes = notices(tally, Counter(), pipeline.clock.cleaner.tick)
    return History(events, times + shifts, work, np.concatenate(changes), list(filter(None, notes)))


def _cleaned(clock: ClockStage, stamps: Stamps, tally: Counter[str]) -> list[CleanGaps]:
    parts, recent = list[CleanGaps](), deque[Events](maxlen=_RECENT_PARTS)
    block = _COUNTS_A_BLOCK if clock.marks.form == "counts" else BLOCK_GAPS

    def schedule() -> Due:
        return Due(block, block)

    def take(releases: Iterable[Released]) -> None:
        for released in releases:
            for gaps in clock.cleaned(released, lambda: list(recent), tally):
                if len(gaps.times):
                    parts.append(gaps)
                    recent.append(gaps.events)

    for first in range(0, len(stamps), _GAPS_A_BATCH):
        if len(read := clock.read(stamps[first : first + _GAPS_A_BATCH], tally)):
            take(clock.buffer.push(read, schedule, tally))
    take(clock.buffer.flush(schedule, tally))
    if clock.uncleaned:
        take([clock.buffer.closing_release()])
    return parts
