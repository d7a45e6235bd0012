"""A stream's latest gaps, kept for refits."""

from typing import NamedTuple

from streamfit.events.operations import between, detached, joined
from streamfit.events.record import Events

# Smaller blocks are joined, so that a window has a few hundred parts at most.
_SMALLEST_PART = 100


class Window(NamedTuple):
    """Never changed: extending it makes a new one, so an update can keep the one it was made from."""

    parts: tuple[Events, ...] = ()
    held: int = 0
    total: int = 0  # every gap ever added, breaks too

    def extended(self, block: Events, limit: int) -> "Window":
        parts, held = self.parts, self.held + len(block.gaps)
        added = detached(block)
        if parts and len(parts[-1].gaps) < max(_SMALLEST_PART, limit // 200):
            parts, added = parts[:-1], joined([parts[-1], added])
        while parts and held - len(parts[0].gaps) >= limit:
            parts, held = parts[1:], held - len(parts[0].gaps)
        return Window((*parts, added), held, self.total + len(block.gaps))

    def last(self, count: int) -> Events:
        """The latest `count` gaps, or all that are held."""
        first, covered = len(self.parts), 0
        while first and covered < max(count, 1):
            first -= 1
            covered += len(self.parts[first].gaps)
        return between(joined(self.parts[first:]), max(covered - count, 0))
