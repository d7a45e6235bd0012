"""Ties make the likelihood unbounded, so each tick's events are spread uniformly over the tick."""

from dataclasses import dataclass, field

import numpy as np

from streamfit.model.arrays import Floats

# The tick is one of the shortest gaps; not the very shortest where many ties vouch for a longer one.
_SHORTEST_KEPT = 16
# With fewer ties than this share, the clock is fine enough that only tied events are moved.
_COARSE_SHARE = 0.01
# A record starts and ends within a tick. Beside a tick this full, one with fewer events is taken as partial.
_CROWDED = 20


@dataclass
class Spreader:
    """Spreads one record's ties, piece by piece. `position` counts the gaps before a piece."""

    ties: int = 0
    shortest: Floats = field(default_factory=lambda: np.empty(0))
    offset: float = 0.5  # where within its tick the last event was put
    crowd: int = 0  # the events in the last tick

    def tick(self, resolution: float | str) -> float | None:
        """The clock's resolution, as given or as ties have shown it."""
        if not isinstance(resolution, str):
            return resolution
        if resolution == "off" or not self.ties or not len(self.shortest):
            return None
        return float(self.shortest[min(self.ties // 10, (len(self.shortest) - 1) // 4)])

    def moves_all(self, resolution: float | str, position: int) -> bool:
        """Whether gaps without a tie among them are moved too."""
        if resolution != "auto":
            return resolution != "off"
        return self.offset != 0.5 or self.ties >= _COARSE_SHARE * position

    def spread(self, gaps: Floats, resolution: float | str, seed: int, position: int, final: bool) -> Floats:
        """The gaps after spreading; the same array if nothing was moved."""
        if resolution == "off" or (gaps.all() and not self.moves_all(resolution, position + len(gaps))):
            return gaps
        tied = gaps == 0
        self.ties += int(tied.sum())
        self.shortest = np.sort(np.concatenate([self.shortest, gaps[gaps > 0]]))[:_SHORTEST_KEPT].copy()
        if (tick := self.tick(resolution)) is None:
            return gaps
        group = np.cumsum(~tied)
        crowds = np.bincount(group)
        crowds[0] += self.crowd or 1
        if not position and len(crowds) > 1 and (tied[0] or crowds[1] >= _CROWDED):
            self.offset = 1 - _covered(crowds[0], crowds[1])
        offsets = _uniform(seed, position, len(gaps))
        offsets[group == 0] = self.offset + (1 - self.offset) * offsets[group == 0]
        if final and len(crowds) > 1:
            offsets[group == group[-1]] *= _covered(crowds[-1], crowds[-2])
        offsets = offsets[np.lexsort((offsets, group))]
        if resolution == "auto" and self.ties < _COARSE_SHARE * (position + len(gaps)):
            offsets[~(tied | np.append(tied[1:], False))] = 0.5
        spread = abs(gaps + tick * np.diff(offsets, prepend=self.offset))
        self.offset, self.crowd = float(offsets[-1]), int(crowds[-1])
        return spread


def _covered(events: int, neighbour: int) -> float:
    """The share of its first or last tick that a record covers."""
    return min(float(events / neighbour), 1.0) if neighbour >= _CROWDED else 1.0


def _uniform(seed: int, position: int, count: int) -> Floats:
    """Uniform numbers that depend on the seed and on each event's position alone."""
    generator = np.random.PCG64(seed)
    generator.advance(position)
    return np.random.Generator(generator).random(count)
