"""The stretch of a stream since its last change: when a change is news, and when a refit is due."""

from typing import NamedTuple

from streamfit.estimation.online.scaled import Lead

# After a lead this large the recursion would be slow to arrive, so a refit follows the next block.
_UPHEAVAL = 100.0
# On restless traffic the long memory restarts all the time. A restart is announced only after this many
# blocks without one, or when it comes as a surprise to the model that was published.
_SETTLED_BLOCKS = 20


class Regime(NamedTuple):
    """`began` is a position in the stream, in gaps; `refit_at` is a length of the regime."""

    began: int = 0
    refit_at: int = 0  # zero once the regime fills the window
    restless: int = 0  # changes in a row that came before the stream had settled

    def refitted(self, position: int, window: int) -> "Regime":
        """Refits come each time the regime has grown fourfold, until it fills the window."""
        length = position - self.began
        return self._replace(refit_at=min(4 * length, window) if length < window else 0)

    def ended(
        self, position: int, lead: Lead, unforeseen: bool, block: int, window: int
    ) -> tuple["Regime", bool]:
        """The regime that began with this lead, and whether to announce it."""
        length, shortest = position - self.began, shortest_refit(block, window)
        settled, sudden = length >= _SETTLED_BLOCKS * block, unforeseen and lead.events <= 2 * block
        restless, length = 0 if settled else self.restless + 1, min(lead.events, length)
        refit_at = min(max(shortest << min(restless, 10), length + shortest), window)
        following = Regime(position - length, length + 1 if lead.size > _UPHEAVAL else refit_at, restless)
        return following, settled or (sudden and restless <= 1)


def shortest_refit(block: int, window: int) -> int:
    """The fewest events worth a refit."""
    return min(4 * block, window)
