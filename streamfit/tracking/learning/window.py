"""A stream's latest gaps, kept for refits."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from streamfit.events.operations import between, joined
from streamfit.events.record import Events

# Smaller blocks are joined, so that a window has a few hundred parts at most.
_SMALLEST_PART = 100


class Window(NamedTuple):
    """Never changed: extending it makes a new one, so an update can keep the one it was made from."""

    parts: tuple[Events, ...] = ()
    held: int = 0
    total: int = 0  # every gap ever added, breaks too

    def extended(self, blocks: Iterable[Events], limit: int) -> "Window":
        """The blocks must be `detached`."""
        parts, held, total = deque(self.parts), self.held, self.total
        smallest = max(_SMALLEST_PART, limit // 200)
        for block in blocks:
            held, total = held + len(block.gaps), total + len(block.gaps)
            added = joined([parts.pop(), block]) if parts and len(parts[-1].gaps) < smallest else block
            while parts and held - len(parts[0].gaps) >= limit:
                held -= len(parts.popleft().gaps)
            parts.append(added)
        return Window(tuple(parts), held, total)

    def last(self, count: int) -> Events:
        """The latest `count` gaps, or all that are held."""
        first, covered = len(self.parts), 0
        while first and covered < max(count, 1):
            first -= 1
            covered += len(self.parts[first].gaps)
        return between(joined(self.parts[first:]), max(covered - count, 0))
