"""How well the published models predicted each block before they learned it."""

from typing import NamedTuple

# The recent figures of an update cover about this many gaps.
_RECENT_GAPS = 4000
# Smaller blocks are pooled, to keep the list short.
_POOLED_GAPS = 100


class Scores(NamedTuple):
    loglik: float = 0.0
    gaps: int = 0
    recent: tuple[tuple[float, int], ...] = ()  # the same two for each of the latest blocks

    def added(self, loglik: float, gaps: int, block: int) -> "Scores":
        recent, latest = self.recent, (loglik, gaps)
        if recent and recent[-1][1] < _POOLED_GAPS:
            recent, latest = recent[:-1], (recent[-1][0] + loglik, recent[-1][1] + gaps)
        kept = max(_RECENT_GAPS // max(block, _POOLED_GAPS) - 1, 1)
        return Scores(self.loglik + loglik, self.gaps + gaps, (*recent[-kept:], latest))

    def recent_total(self) -> tuple[float, int]:
        return sum(loglik for loglik, _ in self.recent), sum(gaps for _, gaps in self.recent)
