"""A stream's outlook. It is never changed, so an update can keep the one that it was made from."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from streamfit.analysis.question import Question
from streamfit.events.operations import between
from streamfit.events.record import Events
from streamfit.outlook.capacity import Adviser
from streamfit.outlook.forecast import Forecaster
from streamfit.outlook.incidents import IncidentDetector
from streamfit.support.arrays import Document, Floats


class Outlook(NamedTuple):
    forecaster: Forecaster
    incidents: IncidentDetector
    adviser: Adviser | None  # if a wait target is set

    @classmethod
    def new(cls, horizon: float, question: Question, seed: int) -> Self:
        adviser = None if question.wait_target is None else Adviser.new(question, seed)
        return cls(Forecaster.new(horizon), IncidentDetector.new(), adviser)

    def under(self, fresh: "Outlook") -> "Outlook":
        """For the settings of `fresh`. A record holds only for the question that it was kept for."""
        same_horizon = self.forecaster.horizon == fresh.forecaster.horizon
        same_question = self.adviser and fresh.adviser and self.adviser.question == fresh.adviser.question
        return Outlook(
            self.forecaster if same_horizon else fresh.forecaster,
            self.incidents,
            self.adviser if same_question else fresh.adviser,
        )

    def through(self, events: Events, edges: Sequence[int], times: Floats) -> "Outlooks":
        """With an update at each of these edges in the gaps but the first, at these times."""
        rows, horizon, advisers = np.array(edges), self.forecaster.horizon, [self.adviser]
        incidents, shifts = self.incidents.through(events, rows, times, horizon)
        if adviser := self.adviser:
            advisers += [adviser := adviser.after(between(events, *span)) for span in pairwise(edges)]
        return Outlooks(horizon, self.forecaster.through(events, rows, shifts), incidents, advisers)

    def describe(self) -> Document:
        return self.forecaster.describe() | {"incident": self.incidents.describe()}


class Outlooks(NamedTuple):
    """The outlook at each of several edges, as rows. Most are never read."""

    horizon: float
    forecasts: Any
    incidents: Any
    advisers: list[Adviser | None]  # or a single None

    def at(self, edge: int) -> Outlook:
        return Outlook(
            Forecaster(self.horizon, self.forecasts[edge].tobytes()),
            IncidentDetector(self.incidents[edge].tobytes()),
            self.advisers[0] and self.advisers[edge],
        )
