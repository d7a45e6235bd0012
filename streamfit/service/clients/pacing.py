"""Releasing recorded events at the pace of their own clock."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from streamfit.events.stamps import NANOSECONDS, Stamps

Batch = tuple[str, Stamps]

# Paced events go out together this often at most, which is well inside the publishing interval.
_TICK_SECONDS = 0.01


def paced(batches: Iterable[Batch], speed: float) -> Iterator[Batch]:
    """The same events, each once it is due by its own clock running `speed` times as fast as the wall's."""
    origin: int | None = None
    began = 0.0
    for group in _groups_of_streams(batches):
        if origin is None:
            origin, began = min(int(stamps.times[0]) for _, stamps in group), time.monotonic()
        # An event out of order keeps its place, and goes with the one before it.
        waiting = [
            (stream, stamps, (np.maximum.accumulate(stamps.times) - origin) / (NANOSECONDS * speed))
            for stream, stamps in group
        ]
        while waiting:
            if (early := began + min(due[0] for *_, due in waiting) - time.monotonic()) > 0:
                time.sleep(max(early, _TICK_SECONDS))
            now, later = time.monotonic() - began, []
            for stream, stamps, due in waiting:
                if count := int(np.searchsorted(due, now, side="right")):
                    yield stream, stamps[:count]
                if count < len(due):
                    later.append((stream, stamps[count:], due[count:]))
            waiting = later


def _groups_of_streams(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """The batches that cover the same part of a file.

    A reader gives each part as one batch for each stream, so a name that comes again begins the next part.
    """
    group: dict[str, Stamps] = {}
    for stream, stamps in batches:
        if stream in group:
            yield list(group.items())
            group = {}
        if len(stamps):
            group[stream] = stamps
    if group:
        yield list(group.items())
