"""Ties make the likelihood unbounded, so each tick's events are spread uniformly over the tick."""

from dataclasses import dataclass, field

import numpy as np

from streamfit.clock.ties.restoring import TieRestorer
from streamfit.support.arrays import Floats, Integers

# The tick is one of the shortest gaps; not the very shortest where many ties vouch for a longer one.
_SHORTEST_KEPT = 16
# With fewer ties than this share, the clock is fine enough that only tied events are moved.
_COARSE_SHARE = 0.01
# Traffic starts and stops within a tick. Where ticks are this full, one beside a silence is taken as partial.
_CROWDED = 20


@dataclass
class Spreader:
    """Spreads one record's ties, piece by piece. `position` counts the gaps before a piece."""

    ties: int = 0
    shortest: Floats = field(default_factory=lambda: np.empty(0))
    offset: float = 0.5  # where within its tick the last event was put
    crowds: tuple[int, int] = (0, 1)  # the events in the last two ticks
    restorer: TieRestorer = field(default_factory=TieRestorer)

    def tick(self, resolution: float | str) -> float | None:
        """The clock's resolution, as given or as ties have shown it."""
        if not isinstance(resolution, str):
            return resolution
        if broken := self.restorer.clock_under(resolution):
            return broken.tick
        if resolution == "off" or not self.ties or not len(self.shortest):
            return None
        return float(self.shortest[min(self.ties // 10, (len(self.shortest) - 1) // 4)])

    def moves_all(self, resolution: float | str, position: int) -> bool:
        """Whether gaps without a tie among them are moved too, or must be seen to find out."""
        return self.restorer.needs_every_piece(resolution) or self._is_coarse(resolution, position)

    def forget_clock(self) -> None:
        """Drop what ties have shown, when the clock turns out to be another."""
        self.ties, self.shortest, self.offset, self.crowds = 0, np.empty(0), 0.5, (0, 1)

    def _is_coarse(self, resolution: float | str, position: int) -> bool:
        if resolution != "auto":
            return resolution != "off"
        return self.offset != 0.5 or self.ties >= _COARSE_SHARE * position

    def spread(
        self, gaps: Floats, resolution: float | str, seed: int, position: int, following: float
    ) -> Floats:
        """The gaps after spreading; the same array if nothing was moved. `following` is the next gap."""
        if resolution == "off" or (gaps.all() and not self._is_coarse(resolution, position + len(gaps))):
            return gaps
        tied = gaps == 0
        self.ties += int(tied.sum())
        self.shortest = np.sort(np.concatenate([self.shortest, gaps[gaps > 0]]))[:_SHORTEST_KEPT].copy()
        if (tick := self.tick(resolution)) is None:
            return gaps
        group = np.cumsum(~tied)
        crowds = np.append(self.crowds[0], np.bincount(group))
        crowds[1] += self.crowds[1]
        if not position and len(crowds) > 2 and (tied[0] or crowds[2] >= _CROWDED):
            self.offset = 1 - float(_covered(crowds[1], crowds[2]))
        offsets = _uniform(seed, position, len(gaps))
        offsets[group == 0] = self.offset + (1 - self.offset) * offsets[group == 0]
        if crowds.max() >= _CROWDED:
            holes = ~(np.append(gaps[~tied], following) < 1.5 * tick)
            shares = _covered(crowds[2:], np.maximum(crowds[1:-1], crowds[:-2]))
            shares = np.append(1.0, np.where(holes[:-1] | holes[1:], shares, 1.0))[group]
            offsets = offsets * shares + (1 - shares) * np.append(False, holes[:-1])[group]
        offsets = offsets[np.lexsort((offsets, group))]
        if resolution == "auto" and self.ties < _COARSE_SHARE * (position + len(gaps)):
            offsets[~(tied | np.append(tied[1:], False))] = 0.5
        spread = abs(gaps + tick * np.diff(offsets, prepend=self.offset))
        self.offset, self.crowds = float(offsets[-1]), (int(crowds[-2]), int(crowds[-1]))
        return spread


def _covered(events: Integers, usual: Integers) -> Floats:
    """The share of a tick that its events would take up at the usual rate."""
    return np.where(usual >= _CROWDED, np.minimum(events / np.maximum(usual, 1), 1.0), 1.0)


def _uniform(seed: int, position: int, count: int) -> Floats:
    """Uniform numbers that depend on the seed and on each event's position alone."""
    generator = np.random.PCG64(seed)
    generator.advance(position)
    return np.random.Generator(generator).random(count)
