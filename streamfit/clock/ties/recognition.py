"""Recognising a coarse clock whose recorder broke each tie by adding a small increment.

It takes three signs together: the shortest gaps are one fixed increment, the ticks that they belong to lie
on a grid, and the number of events in a tick varies. Real bursts lack at least one.
"""

from typing import NamedTuple

import numpy as np

from streamfit.support.arrays import Flags, Floats

# A broken tie is at most this many increments, since other readers of the clock use some up.
_MOST_INCREMENTS = 16
# A tick is at least this many increments, and begins within this many of the grid, or within a microsecond.
_LEAST_TICK, _GRID_INCREMENTS, _MICROSECOND = 50, 4, 1e-6
# The share of near-ties that are one increment, and of ticks that are on the grid. Clocks get adjusted.
_REGULAR_SHARE, _GRID_SHARE = 2 / 3, 0.9
# The share of near-ties that may be exact, or be matched by gaps too long for a tie and short of a tick.
_STRAY_SHARE = 0.05
# A grid is believed if chance would give it less often than this.
_CHANCE = 1e-6
# The spacing of floats at today's epoch times, in seconds.
_FLOAT_STEP = 2.0**-22
# An increment that is no power of ten may be a line rate. It needs this many near-ties, and this share of
# gaps between ticks to skip one, which a periodic sender does not.
_ODD_INCREMENTS, _SKIPPING_SHARE = 10, 0.2
# This many increments in a row are worth waiting on, for up to this many ticks of up to this many seconds.
_SUSPECT_RUN, _TICKS_AWAITED, _LONGEST_TICK = 10, 8, 1.0
# Longer records are judged by an even sample of this size.
_SAMPLE = 4000


class BrokenClock(NamedTuple):
    tick: float
    longest_tie: float  # gaps up to this are ties


class Verdict(NamedTuple):
    clock: BrokenClock | None = None
    too_soon: bool = False  # it looks like one, but too few ticks have passed


def examine(gaps: Floats) -> Verdict:
    """Whether these gaps come from a clock with broken ties."""
    positive = gaps[gaps > 0]
    if not len(positive):
        return Verdict()
    shortest = _sample(positive[positive <= _MOST_INCREMENTS * positive.min()])
    usual = float(np.sort(shortest)[(len(shortest) - 1) // 2])
    near = gaps[gaps <= _MOST_INCREMENTS * usual]
    # Only rounding brings exact ties back to a clock that breaks them, and only if the increment is tiny.
    has_exact = _share(near == 0) > _STRAY_SHARE
    if has_exact and usual > _MICROSECOND + _FLOAT_STEP:
        return Verdict()
    decimal = _are_increments(_sample(near), 10.0 ** round(np.log10(usual)), has_exact)
    if not decimal and not (len(near) >= _ODD_INCREMENTS and _are_increments(_sample(near), usual, False)):
        return Verdict()

    longest_tie, slack = _MOST_INCREMENTS * usual, max(_GRID_INCREMENTS * usual, _MICROSECOND)
    steps, crowds = _steps_between_ticks(gaps, longest_tie)
    tick = _grid(_sample(steps), _LEAST_TICK * usual, slack)
    if tick and np.count_nonzero(steps < tick / 2) <= _STRAY_SHARE * len(near):
        is_periodic = _share(steps > 1.5 * tick) < _SKIPPING_SHARE
        if _beyond_chance(len(steps), slack, tick) and np.ptp(crowds) and (decimal or not is_periodic):
            return Verdict(BrokenClock(tick, longest_tie))
    if not decimal or len(steps) >= _TICKS_AWAITED or (len(steps) > 1 and not tick):
        return Verdict()
    runs = np.diff(np.flatnonzero(np.concatenate([[True], ~(gaps <= longest_tie), [True]])))
    # Before any tick has ended, a steady sender or a very fast one looks the same, and must not be delayed.
    is_plausible = len(runs) > 1 or usual < 1.5 * (_FLOAT_STEP if has_exact else _MICROSECOND)
    return Verdict(too_soon=is_plausible and _SUSPECT_RUN < runs.max() < _LONGEST_TICK / usual)


def examine_given(gaps: Floats, tick: float) -> Verdict:
    """As `examine`, where the user has named the tick, so that near-ties need not be regular."""
    verdict, longest_tie, slack = examine(gaps), tick / 4, tick / 10
    if verdict.clock or not ((gaps > 0) & (gaps <= longest_tie)).any():
        return verdict
    steps = _steps_between_ticks(gaps, longest_tie)[0]
    if _beyond_chance(len(steps), slack, tick) and _on_grid(steps, tick, slack):
        return Verdict(BrokenClock(tick, longest_tie))
    return verdict


def _share(flags: Flags) -> float:
    return int(np.count_nonzero(flags)) / len(flags)


def _sample(values: Floats) -> Floats:
    return values[:: len(values) // _SAMPLE + 1]


def _are_increments(near: Floats, increment: float, has_exact: bool) -> bool:
    was_float = abs(near - _FLOAT_STEP * np.rint(near / _FLOAT_STEP)) <= 1e-9
    regular = abs(near - increment) <= np.maximum(0.1 * increment, _FLOAT_STEP * was_float)
    return _share(regular | (has_exact & (near < 1.5 * _FLOAT_STEP))) >= _REGULAR_SHARE


def _steps_between_ticks(gaps: Floats, longest_tie: float) -> tuple[Floats, Floats]:
    """The time from each tick's first event to the next one's, and its events. Partial ticks are left out."""
    firsts = np.flatnonzero(~(gaps <= longest_tie)) + 1
    if len(firsts) < 2:
        return gaps[:0], gaps[:0]
    steps = np.add.reduceat(gaps[: firsts[-1]], firsts[:-1])
    whole = ~np.isnan(steps + gaps[firsts[:-1] - 1])
    return steps[whole], np.diff(firsts)[whole].astype(float)


def _grid(steps: Floats, least: float, slack: float) -> float | None:
    """The longest tick of which nearly all steps are multiples."""
    if not len(steps):
        return None
    steps = np.sort(steps)
    short = float(steps[len(steps) // 50])  # not the shortest, which may be a stray
    for tick in short / np.arange(1, 5):  # in sparse traffic even a short step may be a few ticks
        if tick < least:
            break
        # Each estimate is good enough to count the ticks in steps eight times as long.
        for reach in 1.25 * short * 8.0 ** np.arange(4):
            known = steps[steps <= reach]
            counts = np.maximum(np.rint(known / tick), 1)
            order = np.argsort(known / counts)
            median = order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]
            tick = known[median] / counts[median]
        if tick >= least and _on_grid(steps, tick, slack):
            return float(f"{tick:.9g}")
    return None


def _on_grid(steps: Floats, tick: float, slack: float) -> bool:
    return _share(abs(steps - tick * np.maximum(np.rint(steps / tick), 1)) <= slack) >= _GRID_SHARE


def _beyond_chance(steps: int, slack: float, tick: float) -> bool:
    """One step is spent on finding the tick."""
    return steps > 1 and min(2 * slack / tick, 1.0) ** (steps - 1) < _CHANCE
