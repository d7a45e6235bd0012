"""Surges, drops and new patterns, judged against the stream's own past."""

from typing import NamedTuple, Self

from streamfit.events.record import Events
from streamfit.support.arrays import Document


class IncidentDetector(NamedTuple):
    seen: int = 0

    @classmethod
    def new(
        cls,
    ) -> Self:
        return cls()

    def after(self, events: Events, time: float) -> "IncidentDetector":
        return self

    def describe(self) -> Document | None:
        return None
