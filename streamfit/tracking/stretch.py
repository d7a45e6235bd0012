"""The updates within blocks that were learned together. Each is made only when it is read."""

from bisect import bisect_left
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from streamfit.clock.stage import Run
from streamfit.events.operations import between, detached
from streamfit.events.record import Events
from streamfit.outlook.outlook import Outlooks
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.learning.steps import Steps
from streamfit.tracking.update_body import UpdateBody, UpdateSource


class Stretch(NamedTuple):
    """Its stops are the blocks' ends and the previews between them. Positions are among `events`."""

    events: Events
    edges: list[int]  # of the blocks
    stops: list[int]
    runs: list[Run]
    run_ends: list[int]
    before: Learner
    steps: Steps | None
    after: Learner
    outlooks: Outlooks | None

    def describe(self, stop: int) -> UpdateBody:
        position = self.stops[stop]
        run = self.runs[bisect_left(self.run_ends, position)]
        blocks = bisect_left(self.edges, position + 1) - 1
        start = self.edges[blocks]
        unlearned = [detached(between(self.events, start, position))] if position > start else []
        learner = self.after if blocks == len(self.edges) - 1 else partial(self._learner_after, blocks)
        outlook = self.outlooks and self.outlooks.at(stop + 1)
        return UpdateSource(
            self.after.settings, learner, unlearned, run.tick, run.lost_share, outlook
        ).describe()

    def _learner_after(self, blocks: int) -> Learner:
        learner = self.before.copy()
        if self.steps and blocks:
            learner.follow(self.steps, blocks)
        return learner

    def absorbed(self) -> list[int]:
        """The learner's `events` at each stop, with those of a preview's open block."""
        first, closed = self.edges[0], self.edges[-1]
        missing = np.isnan(self.events.gaps[first : self.stops[-1]])
        observed = [stop - first for stop in self.stops]
        if missing.any():
            counts = [0, *accumulate((~missing).tolist())]
            observed, first, closed = [counts[gaps] for gaps in observed], 0, counts[closed - first]
        # The last block may have lost some gaps to breaks.
        early, late = self.before.events, self.after.events - (closed - first)
        return [
            gaps + (early if stop < self.edges[-1] else late)
            for gaps, stop in zip(observed, self.stops, strict=True)
        ]
