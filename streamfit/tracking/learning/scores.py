"""How well the published models predicted each block before they learned it."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

# The recent figures of an update cover about this many gaps.
_RECENT_GAPS = 4000
# Smaller blocks are pooled, to keep the list short.
_POOLED_GAPS = 100


class Scores(NamedTuple):
    loglik: float = 0.0
    gaps: int = 0
    recent: tuple[tuple[float, int], ...] = ()  # the same two for each of the latest blocks

    def added(self, scored: Iterable[tuple[float, int]], block: int) -> "Scores":
        """After blocks with these log-likelihoods and numbers of gaps."""
        kept = max(_RECENT_GAPS // max(block, _POOLED_GAPS), 2)
        total, count, recent = self.loglik, self.gaps, deque(self.recent, kept)
        for loglik, gaps in scored:
            total, count = total + loglik, count + gaps
            if recent and recent[-1][1] < _POOLED_GAPS:
                recent[-1] = recent[-1][0] + loglik, recent[-1][1] + gaps
            else:
                recent.append((loglik, gaps))
        return Scores(total, count, tuple(recent))

    def recent_total(self) -> tuple[float, int]:
        return sum(loglik for loglik, _ in self.recent), sum(gaps for _, gaps in self.recent)
