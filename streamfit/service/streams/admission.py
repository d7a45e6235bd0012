"""Which stream gives way to a new name in a full table. Only one that has no model ever does.

The longest idle goes first. In a flood that would be every real stream before its second delivery, so
names that have come back outlast those that came once, and names that lost their place are remembered.
"""

from array import array
from collections import OrderedDict
from collections.abc import Callable

# Fingerprints of names that were refused or displaced. Each outlasts about this many others, in 4 MB.
_REMEMBERED_NAMES = 1 << 20
# A name that came back is no longer preferred after this many idle seconds.
_PREFERRED_SECONDS = 300.0
# For new names, and again for returning ones. Opening more in a round would delay the other streams.
_DISPLACEMENTS_A_ROUND = 500


class Admission:
    def __init__(self, is_busy: Callable[[str], bool]) -> None:
        self._is_busy = is_busy
        # When each stream without a model was last seen, longest idle first.
        self._came_once: OrderedDict[str, float] = OrderedDict()
        self._came_back: OrderedDict[str, float] = OrderedDict()
        self._seen_this_round: set[str] = set()
        self._displaced = {False: 0, True: 0}  # this round, by whether the new name was returning
        self._fingerprints = array("I")

    def end_round(self) -> None:
        self._seen_this_round.clear()
        self._displaced = {False: 0, True: 0}

    def add(self, stream: str, now: float) -> None:
        (self._came_back if self._remembers(stream) else self._came_once)[stream] = now
        self._seen_this_round.add(stream)

    def see(self, stream: str, now: float) -> None:
        if stream not in self._seen_this_round and self.discard(stream):
            self._came_back[stream] = now
            self._seen_this_round.add(stream)

    def discard(self, stream: str) -> bool:
        """It has a model now, or is gone. Returns whether it could have given way."""
        return self._came_once.pop(stream, None) is not None or self._came_back.pop(stream, None) is not None

    def displaced_by(self, stream: str, now: float) -> str | None:
        """The stream that must give way to this one, or None if this one is refused."""
        is_returning = self._remembers(stream)
        has_budget = self._displaced[is_returning] < _DISPLACEMENTS_A_ROUND
        displaced = self._choose(is_returning, now) if has_budget else None
        self._displaced[is_returning] += displaced is not None
        self._remember(stream if displaced is None else displaced)
        return displaced

    def _choose(self, is_returning: bool, now: float) -> str | None:
        once, back = self._longest_idle(self._came_once), self._longest_idle(self._came_back)
        if back is not None and self._came_back[back] < now - _PREFERRED_SECONDS:
            return back if once is None or self._came_back[back] < self._came_once[once] else once
        if once is not None:
            return once
        if is_returning:
            # Even one that came in this round, or a flood could take every place before each real delivery.
            return next((name for name in self._came_once if not self._is_busy(name)), back)
        # One place is opened for names that come once, unless that is the only place in which to learn.
        return back if not self._came_once and len(self._came_back) > 1 else None

    def _longest_idle(self, streams: OrderedDict[str, float]) -> str | None:
        for stream in streams:
            if stream in self._seen_this_round:
                return None
            if not self._is_busy(stream):
                return stream
        return None

    def _remember(self, stream: str) -> None:
        self._fingerprints = self._fingerprints or array("I", [0]) * _REMEMBERED_NAMES
        slot, fingerprint = _slot_and_fingerprint(stream)
        self._fingerprints[slot] = fingerprint

    def _remembers(self, stream: str) -> bool:
        slot, fingerprint = _slot_and_fingerprint(stream)
        return bool(self._fingerprints) and self._fingerprints[slot] == fingerprint


def _slot_and_fingerprint(stream: str) -> tuple[int, int]:
    rest, slot = divmod(hash(stream), _REMEMBERED_NAMES)
    return slot, rest & 0xFFFFFFFF | 1
