"""A stream's outlook. It is never changed, so an update can keep the one that it was made from."""

from typing import NamedTuple, Self

from streamfit.analysis.question import Question
from streamfit.events.record import Events
from streamfit.outlook.capacity import Adviser
from streamfit.outlook.forecast import Forecaster
from streamfit.outlook.incidents import IncidentDetector
from streamfit.support.arrays import Document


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

    def after(self, events: Events, time: float) -> "Outlook":
        """After the gaps since the last update, of which the last ends at `time`."""
        forecaster = self.forecaster.after(events)
        incidents = self.incidents.after(events, time, forecaster.horizon)
        if (rate := incidents.new_rate_since(self.incidents)) is not None:
            forecaster = forecaster.moved_to(rate)
        return Outlook(forecaster, incidents, self.adviser and self.adviser.after(events))

    def describe(self) -> Document:
        return self.forecaster.describe() | {"incident": self.incidents.describe()}
