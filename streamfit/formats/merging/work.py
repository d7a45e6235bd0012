"""Checking that a record has work, and moving its ends back to arrivals."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from streamfit.clock.notices import sentences
from streamfit.clock.rewinding import Rewinder
from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.support.errors import InputError


class FileWork:
    """Sees a file's batches as they are read, and again in order, when it can turn ends into arrivals."""

    def __init__(self) -> None:
        self._longest: dict[str, float] = {}

    def seen(self, batches: Iterable[tuple[str, Stamps]]) -> Iterator[tuple[str, Stamps]]:
        for stream, stamps in batches:
            if stamps.work is not None and not np.isnan(stamps.work).all():
                self._longest[stream] = max(self._longest.get(stream, 0.0), float(np.nanmax(stamps.work)))
            yield stream, stamps

    def check(self) -> None:
        if not self._longest:
            raise InputError("no event has its work; name the column of service times with --work-column")

    def arrivals(
        self, ends: Iterable[tuple[str, Stamps]], is_all_seen: bool, warn: Warn
    ) -> Iterator[tuple[str, Stamps]]:
        rewinders, tally = defaultdict[str, Rewinder](Rewinder), Counter[str]()
        for stream, stamps in ends:
            if stamps.marks is not None and stamps.field in ("count", "state"):
                raise InputError("--stamped end is for the times of requests, not for counts or states")
            longest = None
            if is_all_seen:
                self.check()
                longest = self._longest.get(stream, max(self._longest.values()))
            if due := rewinders[stream].take(stamps, tally, longest):
                yield stream, due
        for stream, rewinder in rewinders.items():
            if due := rewinder.flush():
                yield stream, due
        for note in sentences(tally, None):
            warn(note)
