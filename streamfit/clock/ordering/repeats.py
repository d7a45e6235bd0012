"""Finding batches that were sent again, among the events held.

A repeat is a run of arrivals that matches an earlier run time for time. Senders on a coarse clock share times
too, so the run must be too irregular to match by chance.
"""

import numpy as np

from streamfit.clock.ordering.scales import span
from streamfit.clock.ordering.state import State
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, part

# A run must hold this many bits of irregularity, of which one time can give at most this many.
_BITS, _BITS_A_TIME = 24.0, 8.0
_MIXER = 0x2545F4914F6CDD1D


@part
def drop_repeats(
    state: State, times: Integers, marks: Codes, work: Floats, table: Integers, is_repeat: Codes
) -> None:
    """The last two are room to work in, for as many events as are held."""
    held = state.held
    for row in range(held):
        table[row], is_repeat[row] = -1, 0
        if row and times[row] != times[row - 1]:
            state.finest_gap = min(state.finest_gap, max(abs(span(times[row], times[row - 1])), 1.0))
    row = done = 0
    while row < held:
        end = _end_of_tick(times, row, held)
        slot = (((times[row] + end - row) * _MIXER >> 32 & 0x7FFFFFFF) * held) >> 31
        twin, table[slot] = table[slot], row
        if row >= done and twin >= 0 and times[twin] == times[row]:
            shift, first, last = row - twin, row, row
            while last < held and _matches(times, marks, last, shift):
                last += 1
            while first > max(done, shift) and _matches(times, marks, first - 1, shift):
                first -= 1
            if _irregularity(times, first, last, state.finest_gap) >= _BITS:
                for repeat in range(first, last):
                    is_repeat[repeat] = 1
                done = last
            elif last - row > _BITS:
                done = last  # so that steady senders do not cost quadratic time
        row = end
    kept = 0
    for row in range(held):
        times[kept], marks[kept] = times[row], marks[row]
        if len(work):
            work[kept] = work[row]
        kept += not is_repeat[row]
    state.resent += held - kept
    state.held = state.compared = kept


@inlined
def _matches(times: Integers, marks: Codes, row: int, shift: int) -> bool:
    return bool(times[row] == times[row - shift] and marks[row] == marks[row - shift])


@inlined
def _end_of_tick(times: Integers, row: int, last: int) -> int:
    end = row + 1
    while end < last and times[end] == times[row]:
        end += 1
    return end


@part
def _irregularity(times: Integers, row: int, last: int, finest_gap: float) -> float:
    """The bits in how each gap, and the number of events at each time, differ from the one before."""
    bits, gap, crowd = 0.0, 0.0, 1
    while row < last:
        end = _end_of_tick(times, row, last)
        if end == last:
            break
        following = span(times[end], times[row])
        change = (1 + abs(following - gap) / finest_gap) * (1 + abs(end - row - crowd))
        bits += min(np.log2(change), _BITS_A_TIME)
        gap, crowd, row = following, end - row, end
    return bits
