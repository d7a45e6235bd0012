"""Ties make the likelihood unbounded, so each tick's events are spread uniformly over the tick."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamfit.clock.ties.restoring import TieRestorer
from streamfit.support.arrays import Floats, Integers, are_rates
from streamfit.support.compiling import inlined, kernel, part
from streamfit.support.state import require

# The tick is one of the shortest gaps; not the very shortest where many ties vouch for a longer one.
_SHORTEST_KEPT = 16
# With fewer ties than this share, the clock is fine enough that only tied events are moved.
_COARSE_SHARE = 0.01
# Traffic starts and stops within a tick. Where ticks are this full, one beside a silence is taken as partial.
_CROWDED = 20
# A `Spreader` as the kernel has it; the last is the number of shortest gaps.
_TIES, _OFFSET, _CROWD_BEFORE, _CROWD, _KEPT = range(5)


class Releases(NamedTuple):
    """The groups in which the reorder buffer let gaps go. Each is cleaned knowing one gap of the next."""

    ends: list[int]
    following: list[float]  # the next gap: 0 if it is not known, and infinite if there is none


@dataclass
class Spreader:
    """Spreads one record's ties, part by part. `position` counts the gaps before a part."""

    ties: int = 0
    shortest: Floats = field(default_factory=lambda: np.empty(0))
    offset: float = 0.5  # where within its tick the last event was put
    crowds: tuple[int, int] = (0, 1)  # the events in the last two ticks
    restorer: TieRestorer = field(default_factory=TieRestorer)

    def check(self) -> None:
        require(len(self.shortest) <= _SHORTEST_KEPT and are_rates(self.shortest), "a few short gaps")

    def tick(self, resolution: float | str) -> float | None:
        """The clock's resolution, as given or as ties have shown it."""
        if not isinstance(resolution, str):
            return resolution
        if broken := self.restorer.clock_under(resolution):
            return broken.tick
        if resolution == "off" or not self.ties or not len(self.shortest):
            return None
        return float(_shown_tick(self.shortest, self.ties))

    def forget_clock(self) -> None:
        """Drop what ties have shown, when the clock turns out to be another."""
        self.ties, self.shortest, self.offset, self.crowds = 0, np.empty(0), 0.5, (0, 1)

    def spread(
        self, gaps: Floats, releases: Releases, resolution: float | str, seed: int, position: int
    ) -> tuple[Floats, int, list[float | None] | None]:
        """The gaps after spreading, the ties that were spread, and the tick after each release.

        If there is nothing to move, it gives the same array and no ticks.
        """
        is_fine = self.offset == 0.5 and self.ties < _COARSE_SHARE * (position + releases.ends[0])
        if resolution == "off" or (resolution == "auto" and is_fine and gaps.all()):
            return gaps, 0, None
        is_known = resolution != "auto" or self.restorer.clock is not None
        state = np.array([self.ties, self.offset, *self.crowds, len(self.shortest)], float)
        shortest, ticks = (
            np.empty(_SHORTEST_KEPT),
            np.full(len(releases.ends), self.tick(resolution) if is_known else 0.0),
        )
        shortest[: len(self.shortest)] = self.shortest
        gaps, offsets, ends = gaps.copy(), _uniform(seed, position, len(gaps)), np.array(releases.ends)
        tied = _spread_releases(
            gaps,
            offsets,
            ends,
            np.array(releases.following),
            ticks,
            position,
            resolution == "auto",
            state,
            shortest,
        )
        ties, self.offset, before_last, last, kept = state.tolist()
        self.ties, self.crowds, self.shortest = (
            int(ties),
            (int(before_last), int(last)),
            shortest[: int(kept)],
        )
        return gaps, tied, [tick or None for tick in ticks.tolist()]


def _shown_tick(shortest: Floats, ties: int) -> float:
    return shortest[min(ties // 10, (len(shortest) - 1) // 4)]  # type: ignore[no-any-return]


_compiled_tick = inlined(_shown_tick)


@kernel
def _spread_releases(
    gaps: Floats,
    offsets: Floats,
    ends: Integers,
    following: Floats,
    ticks: Floats,
    position: int,
    is_auto: bool,
    state: Floats,
    shortest: Floats,
) -> int:
    """Spread the gaps in place, and return the ties among them. A tick of 0 is set to what ties show."""
    spread = first = 0
    for release in range(len(ends)):
        last, ties = ends[release], 0
        for row in range(first, last):
            ties += gaps[row] == 0
        state[_TIES] += ties
        is_fine = is_auto and state[_TIES] < _COARSE_SHARE * (position + last)
        needs_spreading = last > first and (ties > 0 or not is_fine or state[_OFFSET] != 0.5)
        if needs_spreading:
            state[_KEPT] = _keep_shortest(gaps[first:last], shortest, int(state[_KEPT]))
        if not ticks[release] and state[_TIES] and state[_KEPT]:
            ticks[release] = _compiled_tick(shortest[: int(state[_KEPT])], int(state[_TIES]))
        if needs_spreading and ticks[release]:
            is_first = position + first == 0
            _spread(
                gaps[first:last],
                offsets[first:last],
                ticks[release],
                following[release],
                is_first,
                is_fine,
                state,
            )
            spread += ties
        first = last
    return spread


@part
def _keep_shortest(gaps: Floats, shortest: Floats, kept: int) -> int:
    for gap in gaps:
        if gap > 0 and (kept < len(shortest) or gap < shortest[kept - 1]):
            kept = min(kept + 1, len(shortest))
            shortest[kept - 1] = gap
            _sort(shortest[:kept])
    return kept


@part
def _spread(
    gaps: Floats, offsets: Floats, tick: float, following: float, is_first: bool, is_fine: bool, state: Floats
) -> None:
    """One release. `offsets` has a uniform number for each event, which becomes its place within its tick."""
    # The first ties belong to the last tick of the release before.
    last = _end_of_ties(gaps, 0)
    before_last, crowd, offset = state[_CROWD_BEFORE], state[_CROWD] + last, state[_OFFSET]
    if is_first and last < len(gaps):
        second = float(_end_of_ties(gaps, last + 1) - last)
        offset = 1 - _covered(crowd, second) if last or second >= _CROWDED else offset
    for row in range(last):
        offsets[row] = offset + (1 - offset) * offsets[row]
    _sort(offsets[:last])
    while (first := last) < len(gaps):
        last = _end_of_ties(gaps, first + 1)
        usual, before_last, crowd = max(before_last, crowd), crowd, float(last - first)
        if crowd < usual and usual >= _CROWDED:
            follows_hole = not gaps[first] < 1.5 * tick
            if follows_hole or not (gaps[last] if last < len(gaps) else following) < 1.5 * tick:
                share = _covered(crowd, usual)
                for row in range(first, last):
                    offsets[row] = offsets[row] * share + (1 - share) * follows_hole
        if crowd > 1:
            _sort(offsets[first:last])
        elif is_fine:
            offsets[first] = 0.5
    for row in range(len(gaps)):
        gaps[row], offset = abs(gaps[row] + tick * (offsets[row] - offset)), offsets[row]
    state[_OFFSET], state[_CROWD_BEFORE], state[_CROWD] = offset, before_last, crowd


@inlined
def _end_of_ties(gaps: Floats, row: int) -> int:
    while row < len(gaps) and gaps[row] == 0:
        row += 1
    return row


@inlined
def _covered(events: float, usual: float) -> float:
    """The share of a tick that its events would take up at the usual rate."""
    return min(events / usual, 1.0) if usual >= _CROWDED else 1.0


@part
def _sort(values: Floats) -> None:
    """Shell's sort. Most ticks hold a few events, and numba's own sort takes a second to compile."""
    stride = 1
    while 9 * stride < len(values):
        stride = 3 * stride + 1
    while stride:
        for row in range(stride, len(values)):
            value, at = values[row], row
            while at >= stride and values[at - stride] > value:
                values[at], at = values[at - stride], at - stride
            values[at] = value
        stride //= 3


def _uniform(seed: int, position: int, count: int) -> Floats:
    """Uniform numbers that depend on the seed and on each event's position alone."""
    generator = np.random.PCG64(seed)
    generator.advance(position)
    return np.random.Generator(generator).random(count)
