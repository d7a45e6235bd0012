"""The rate expected over the horizon."""

from typing import NamedTuple, Self

from streamfit.events.record import Events
from streamfit.support.arrays import Document


class Forecaster(NamedTuple):
    horizon: float

    @classmethod
    def new(cls, horizon: float) -> Self:
        return cls(horizon)

    def after(self, events: Events) -> "Forecaster":
        return self

    def describe(self) -> Document:
        return {"horizon": self.horizon}
