"""The clock stage's part of an update."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

from streamfit.clock.marks import MarkReader
from streamfit.clock.stage import Release
from streamfit.support.arrays import Document
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.settings import TrackerSettings


@dataclass(frozen=True)
class ClockFigures(Component):
    name = "clock"
    sections = ("fit",)

    resolution: float | None = None
    lost_share: float = 0.0

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self:
        return cls()

    def through(self, batch: Batch) -> States[Self]:
        ends = [release.end for release in batch.releases]
        return lambda update: self._after(batch.releases[bisect_left(ends, batch.edges[update + 1])])

    def _after(self, release: Release) -> Self:
        return type(self)(release.tick, release.lost_share)

    def describe(self, section: str, so_far: Document) -> Document:
        return so_far | {"resolution": self.resolution, "lost_share": self.lost_share}
