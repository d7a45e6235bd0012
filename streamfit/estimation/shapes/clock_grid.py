"""Blurring the grid of a coarse clock, which a sharp model would otherwise fit in place of the traffic."""

from dataclasses import replace

import numpy as np

from streamfit.events.record import Events

# Times since 1970 in floating point are rounded by about this many seconds.
_ROUNDING = 5e-7
# Gaps are on a grid if this share of them lie within this share of a tick from it.
_ON_GRID, _NEAR = 0.9, 0.1


def off_grid(events: Events, seed: int) -> Events:
    """With each time moved at random within its tick, if the gaps are multiples of one.

    The clock stage does this only where many times tie.
    """
    if events.form != "times":
        return events
    gaps = np.sort(events.gaps[events.gaps > 0])
    rises = np.diff(gaps)
    rises = rises[rises > _ROUNDING]
    if not 0 < len(rises) < len(gaps) / 2:
        return events
    ticks = gaps / (tick := np.median(rises[rises < 1.5 * rises.min()]))
    ticks = ticks[: len(ticks) // 2 + 1]  # an error in the tick adds up over long gaps
    if ticks[0] < 1 - _NEAR or np.mean(abs(ticks - np.rint(ticks)) < _NEAR) < _ON_GRID:
        return events
    offsets = np.random.default_rng(seed).random(len(events.gaps) + 1) * tick
    return replace(events, gaps=abs(events.gaps + np.diff(offsets)))
