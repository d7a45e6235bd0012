"""When held events leave the buffer, and which: those behind the watermark, once a block is due."""

from streamfit.clock.ordering.lateness import forget_old, forget_past_lag, lost_share
from streamfit.clock.ordering.repeats import drop_repeats
from streamfit.clock.ordering.scales import STEP_EVENTS, span
from streamfit.clock.ordering.state import NO_TIME, RISES, State
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, part

# Why events are released: a block is full, it has been open for `period`, or the rate has fallen.
NOT_DUE, FULL, OVERDUE, SLOWED = range(4)
# A row for each release: where it ends among the released events; why it was released; the nanoseconds to the
# next event, or 0; the lost share then; the events of a loss that has ended; and the events since it did.
END, REASON, FOLLOWING, LOST_SHARE, LOSS_ENDED, UNHARMED = RELEASE_COLUMNS = range(6)

# The watermark moves in this many steps a lateness, so that a held event is looked at only that often.
_STEPS_A_LATENESS = 16
# Threads that share a log swap neighbours however far apart in time, so a stream in disorder also keeps this
# many events back.
_FEWEST_HELD = 24
# Events of one tick are held until the tick is over, up to this many.
_MOST_TIED = 1 << 20
# After a tie, ticks are kept whole for this many events.
_TIE_MEMORY = 500
# A collapse must not wait for its block: this many arrivals are released if they took this many times as long
# as in the last block. That pace slows by at most this factor a block, so the early releases go on a while.
_GROUP, _SLOWED, _SLOWING = 16, 12, 4
# With gaps this long, a first block would take over ten minutes, so the first release does not wait for it.
_SLOW_GAP = 6e9
# When too many are held, this many sixteenths of the limit stay, at least and at most.
_FEWEST_LEFT, _MOST_LEFT = 14, 15


@inlined
def why_due(state: State, lacking: int) -> int:
    slowed = False
    if not state.arrivals % _GROUP:
        slowed = span(state.frontier, state.group_start) > _SLOWED * _GROUP * state.block_mean_gap > 0
        state.group_start = state.frontier
    since = state.last_release
    if since == NO_TIME and STEP_EVENTS <= state.held < lacking and state.mean_gap > _SLOW_GAP:
        since = state.segment_start
    if since != NO_TIME and span(state.frontier, since) >= state.period:
        return OVERDUE
    if state.held >= max(lacking, state.least_held) and (
        span(state.frontier, state.last_try) * _STEPS_A_LATENESS >= state.lateness
        or state.held >= state.most_held + lacking
    ):
        return FULL
    return SLOWED if slowed else NOT_DUE


@part
def release_due(
    states: State,
    times: Integers,
    marks: Codes,
    work: Floats,
    reason: int,
    lacking: int,
    out_times: Integers,
    out_marks: Codes,
    out_work: Floats,
    first: int,
    release: Floats,
) -> int:
    """Move the events that are due to `out_times[first:]`, in arrival order. Returns how many."""
    state = states[0]
    forget_past_lag(state)
    watermark = _watermark(state)
    # Searching only when new events are about to leave looks at each about twice.
    new = state.held - state.compared if state.finds_repeats and state.lateness > 0 else 0
    if _count_until(times[state.compared :], new, watermark):
        drop_repeats(state, times, marks, work, out_times[first:], out_marks[first:])
    held = state.held
    count = _count_until(times, held, watermark)
    is_over_limit = held - count > state.most_held
    if is_over_limit:
        watermark = _within_limit(times, held, watermark, state.most_held)
    if state.tied and state.finds_ties:
        state.whole_ticks_for = _TIE_MEMORY
    keeps_ticks = (state.whole_ticks or state.whole_ticks_for > 0) and held <= _MOST_TIED
    if keeps_ticks and watermark == state.frontier:
        watermark -= 1
    earliest, latest, following, count = watermark, NO_TIME, -1 - NO_TIME, 0
    for row in range(held):
        is_due = times[row] <= watermark
        count += is_due
        earliest = min(earliest, times[row])
        latest = max(latest, times[row] if is_due else latest)
        following = min(following, following if is_due else times[row])

    state.last_try = state.frontier
    if keeps_ticks and state.last_release == NO_TIME and earliest == latest:
        count = 0  # the first release must span two ticks, or the length of one would be unknown
    if reason == FULL and state.lateness > 0 and count < lacking and not is_over_limit:
        state.least_held = held + lacking - count
        return 0
    if reason != SLOWED:
        # Waiting for a quarter more each time keeps a long tick from costing quadratic time.
        state.least_held = held * 5 // 4 if count == 0 and state.lateness == 0 else 0
        if count > 0 or state.last_release != NO_TIME:
            state.last_release = state.frontier
    if not count:
        return 0

    kept, end = 0, first
    state.compared -= _count_until(times, state.compared, watermark)
    for row in range(held):
        time, mark = times[row], marks[row]
        if len(work):
            out_work[end] = work[kept] = work[row]
        out_times[end], out_marks[end], times[kept], marks[kept] = time, mark, time, mark
        end, kept = end + (time <= watermark), kept + (time > watermark)
    state.held, state.released, state.tied = kept, latest, kept > 1 and state.lateness == 0
    state.whole_ticks_for = max(state.whole_ticks_for - count, 0)
    if count >= lacking:
        elapsed = span(state.frontier, state.block_start)
        mean_gap, most = (
            elapsed / max(state.arrivals - state.block_arrivals, 1),
            _SLOWING * state.block_mean_gap,
        )
        state.block_mean_gap = min(mean_gap, most) if most > 0 else mean_gap
        state.block_start, state.block_arrivals = state.frontier, state.arrivals
    release[UNHARMED] = max(forget_old(state) - kept, 0)
    release[END], release[REASON], release[FOLLOWING] = end, reason, span(following, latest) if kept else 0.0
    release[LOST_SHARE], release[LOSS_ENDED] = lost_share(states), 0
    if release[UNHARMED] or (state.lateness > state.lateness_reported and not is_over_limit):
        release[LOSS_ENDED], state.late_reported = state.late - state.late_reported, state.late
    if release[UNHARMED]:
        release[LOSS_ENDED], state.strays = release[LOSS_ENDED] + state.strays, 0
    state.lateness_reported = state.lateness
    return count


@part
def _watermark(state: State) -> int:
    """The last time that is settled."""
    recent = events = 0.0
    for age in range(min(state.rise_count, RISES) if state.lateness else 0):
        slot = (state.rise_count - 1 - age) % RISES
        recent, events = recent + state.rises[slot], events + state.rise_arrivals[slot]
        if events >= _FEWEST_HELD:
            break
    # Bounded, so that the earliest of times cannot overflow.
    return int(state.frontier - int(min(max(state.lateness, recent), 1e16)))


@part
def _count_until(times: Integers, held: int, last: int) -> int:
    count = 0
    for row in range(held):
        count += times[row] <= last
    return count


@part
def _within_limit(times: Integers, held: int, low: int, most_held: int) -> int:
    """A watermark after `low` that leaves a little under `most_held` events, found by bisection."""
    high = low
    for row in range(held):
        high = max(high, times[row])
    while low + 1 < high:
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        left = held - _count_until(times, held, middle)
        if 16 * left > _MOST_LEFT * most_held:
            low = middle
        elif 16 * left >= _FEWEST_LEFT * most_held and left > 0:
            return middle
        else:
            high = middle
    return high
