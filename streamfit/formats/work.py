"""One request's work as text, and what a reader does with a file's work."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from streamfit.clock.notices import sentences
from streamfit.clock.rewinding import Rewinder
from streamfit.events.stamps import Stamps
from streamfit.events.work import MAX_WORK
from streamfit.formats.charsets import Warn
from streamfit.formats.rejections import Rejection, excerpt
from streamfit.formats.times import NUMBER, UNIT_POWERS, parse_time
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

_UNKNOWN = {"", "-", "na", "n/a", "nan", "null"}


def parse_work(text: str, unit: str | None = None) -> float:
    """Seconds, from a number in this unit or text such as `120ms`. NaN if the text says that it is unknown."""
    if text.casefold() in _UNKNOWN:
        return math.nan
    try:
        seconds = (
            parse_time(text, UNIT_POWERS[unit or "s"]) / 1e9
            if NUMBER.fullmatch(text)
            else parse_duration(text)
        )
    except InputError:
        seconds = math.nan
    if not 0 <= seconds <= MAX_WORK:
        raise Rejection("bad_field", f"the work {excerpt(text)} is not a duration from 0 to {MAX_WORK:g} s")
    return seconds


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
