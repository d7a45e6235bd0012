"""A shortcut past the clock stage for arrivals that need nothing from it.

One compiled scan finds the runs that the reorder buffer would release unchanged and the cleaner would leave
alone, and leaves both as they would have been. It stops at the first run that needs either of them.
"""

from typing import NamedTuple

import numpy as np

from streamfit.clock.buffer import CONTEXT, NOTHING, next_release, period_of
from streamfit.clock.ordering import AHEAD_EVENTS
from streamfit.clock.outages import SUSPECT_MEANS
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel
from streamfit.tracking.stages import Stages


class Cruise(NamedTuple):
    taken: int  # of the events offered
    gaps: Floats  # from the start of the open block
    runs: list[tuple[int, int, int]]  # each one's end in `gaps`, its last time, and whether it closes a block


def cruise(stages: Stages, stamps: Stamps) -> Cruise | None:
    """Take the clean runs at the start of these events. The caller owes the learner their blocks."""
    buffer, cleaner, learner = stages.buffer, stages.cleaner, stages.learner
    settings, held = learner.settings, len(buffer.pending.times)
    plain = stamps.marks is None and stamps.breaks is None and buffer.pending.breaks is None
    if not plain or learner.estimator is None or settings.init is not None or buffer.anchor is None:
        return None
    if buffer.depth or buffer.least_pending or buffer.ties_expected or buffer.whole_ticks:
        return None
    if cleaner.spreader.moves_all(cleaner.resolution, cleaner.position):
        return None
    if len(buffer.earlier) < AHEAD_EVENTS or held >= (lacking := stages.lacking()):
        return None
    known = len(buffer.earlier)
    times = np.concatenate((buffer.earlier, buffer.pending.times, stamps.times))
    longest = cleaner.max_gap if isinstance(cleaner.max_gap, float) else np.inf
    suspect_means, outages = SUSPECT_MEANS if cleaner.max_gap == "auto" else np.inf, cleaner.outages
    gaps, runs, outages.mean_gap = _scan(
        times, known, held, lacking, learner.block, buffer.anchor, period_of(settings), buffer.notable,
        longest, suspect_means, outages.mean_gap,
    )  # fmt: skip
    if not len(gaps):
        return None
    end = known + len(gaps)
    buffer.pending, buffer.earlier = NOTHING, times[max(end - CONTEXT, 0) : end].copy()
    buffer.anchor, stages.previous = int(times[end - 1]), Stamps(buffer.earlier[-1:])
    cleaner.position += len(gaps)
    runs[:, 0] += stages.open_gaps
    whole = np.concatenate([*(piece.gaps for piece in stages.open_block), gaps])
    rest = whole[max(runs[runs[:, 2] > 0, 0], default=0) :]
    stages.open_block, stages.open_gaps = [Events(rest.copy())] if len(rest) else [], len(rest)
    return Cruise(len(gaps) - held, whole, runs.tolist())


@kernel
def _scan(
    times: Integers,
    known: int,
    held: int,
    lacking: int,
    block: int,
    anchor: int,
    period: int,
    notable: float,
    longest_allowed: float,
    suspect_means: float,
    mean_gap: float,
) -> tuple[Floats, Integers, float]:
    gaps, runs = np.empty(len(times) - known), np.empty((len(times) - known, 3), np.int64)
    start, count = known, 0
    while start + held < len(times):
        end, overdue = next_release(times, start + held, lacking - held, anchor, period)
        if not (overdue or end - start == lacking):
            break
        rising, longest = True, 0.0
        for row in range(start, end):
            rising &= times[row] > times[row - 1]
            gaps[row - known] = np.uint64(times[row] - times[row - 1]) / 1e9
            longest = max(longest, gaps[row - known])
        if not rising or 2.0 * (times[end - 1] // 2 - times[end - AHEAD_EVENTS] // 2) > notable:
            break
        if longest > longest_allowed or longest > suspect_means * mean_gap:
            break
        lacking -= end - start
        runs[count, 0], runs[count, 1], runs[count, 2] = end - known, times[end - 1], lacking == 0
        start, count, held, anchor = end, count + 1, 0, times[end - 1]
        mean_gap = min(mean_gap, longest) if suspect_means < np.inf else mean_gap
        lacking = lacking or block
    return gaps[: start - known], runs[:count], mean_gap
