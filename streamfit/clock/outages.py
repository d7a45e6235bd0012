"""Telling an outage, which is a break in observation, from a silence that is part of the traffic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamfit.events.record import Events
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import inlined, kernel

# An outage is this many mean gaps long, this many times the next longest gap, and rare.
_MEANS, _TIMES_THE_NEXT, _SHARE_OF_GAPS = 2000, 20, 0.001
# Lesser outages must not hide it, so if no gap stands out so, this many times any common gap will do.
_TIMES_THE_COMMON = 100
# Fewer mean gaps are enough if it lasts this many seconds: a slow stream would take hours to forget it.
_FEWER_MEANS, _SECONDS = 200, 30.0
# Both allowances need this many gaps, since the first pauses of bursty traffic would pass for outages.
_ENOUGH_GAPS = 2000
# Gaps up to this share of an outage's length are not even examined.
_SUSPECT_SHARE = 0.25
# Silences are traffic once there are this many, and they fill this share of the time.
_RECURRING, _SHARE_OF_TIME = 6, 0.1
# A stream judges a gap against this many before it, which lie in at most this many parts.
_RECENT_GAPS, _RECENT_PARTS = 4000, 40

# Gives the record so far, or its end.
Before = Callable[[], Sequence[Events]]


@dataclass
class OutageFinder:
    mean_gap: float = 0.0
    silences: list[tuple[int, float]] = field(default_factory=list)  # (position, length) of the latest

    def first_suspect(self, gaps: Floats, ends: Sequence[int], release: int) -> int:
        """Pass the releases from this one on for which `limit` would find nothing to examine."""
        if release < len(ends):
            release, self.mean_gap = _first_suspect(gaps, np.array(ends), release, self.mean_gap)
        return release

    def limit(self, gaps: Floats, before: Before, position: int) -> float | None:
        """The length above which a gap is an outage, if one of these is. `position` counts those before."""
        longest = float(np.fmax.reduce(gaps))
        if not longest > _SUSPECT_SHARE * _shortest_outage(self.mean_gap):
            self.mean_gap = min(self.mean_gap, longest)
            return None
        parts = [part.gaps for part in before()[-_RECENT_PARTS:]]
        recent = np.concatenate(parts or [gaps[:0]])[-_RECENT_GAPS:]
        ordered = np.sort(np.concatenate([recent, [length for _, length in self.silences], gaps]))
        ordered = ordered[~np.isnan(ordered)]
        if len(ordered) < 20:
            return None
        few = max(3, int(_SHARE_OF_GAPS * len(ordered))) + len(self.silences)
        rest, totals = np.arange(len(ordered) - few, len(ordered)), np.cumsum(ordered)
        means = totals[rest - 1] / rest
        self.mean_gap = float(means[0])
        has_enough = len(ordered) >= _ENOUGH_GAPS
        is_long = ordered[rest] > (_shortest_outage(means) if has_enough else _MEANS * means)
        stands_out = is_long & (ordered[rest] > _TIMES_THE_NEXT * ordered[rest - 1])
        if has_enough and not stands_out.any() and is_long.sum() < _RECURRING:
            stands_out = is_long & (ordered[rest] > max(_TIMES_THE_COMMON * ordered[rest[0] - 1], _SECONDS))
        firsts = rest[stands_out & (means > 0)].tolist()
        if not firsts:
            return None
        span = max(len(ordered), position - self.silences[0][0] if self.silences else 0)
        found = gaps[gaps >= ordered[firsts[0]]].tolist()
        self.silences = [*self.silences, *((position, length) for length in found)][-_RECURRING:]
        for first in firsts:
            silent, busy = totals[-1] - totals[first - 1], totals[first - 1] / first * span
            if len(ordered) - first < _RECURRING or silent < _SHARE_OF_TIME * (silent + busy):
                return float(ordered[first - 1])
        return None


def _shortest_outage(mean_gap: float | Floats) -> Floats:
    return np.minimum(_MEANS * mean_gap, np.maximum(_FEWER_MEANS * mean_gap, _SECONDS))


_compiled_shortest = inlined(_shortest_outage)


@kernel
def _first_suspect(gaps: Floats, ends: Integers, first_release: int, mean_gap: float) -> tuple[int, float]:
    for release in range(first_release, len(ends)):
        longest = -1.0
        for gap in gaps[ends[release - 1] : ends[release]]:
            longest = gap if gap > longest else longest
        if longest > _SUSPECT_SHARE * _compiled_shortest(mean_gap):
            return release, mean_gap
        mean_gap = min(mean_gap, longest) if longest >= 0 else mean_gap
    return len(ends), mean_gap
