"""Trusting a scheme's given rates, which a few events of a stream cannot improve on."""

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.support.arrays import Floats

# A scheme is first refitted once the stream has this many events for each free rate.
EVENTS_A_RATE = 100
# The start pulls on each rate as this many of its jumps would, however far apart the two are.
_PULL_JUMPS = 4.0


class NearStart(Likelihood):
    """A likelihood with a prior on each log-rate: rates that the record leaves open stay near the start.

    Its tails are exponential, so a rate that the record does determine can leave a wrong start far behind.
    """

    def __init__(self, window: Likelihood, start: Floats) -> None:
        super().__init__(window.family, window.events)
        self._window, self._start = window, start

    @property
    def ceiling(self) -> float:
        return self._window.ceiling

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        found, away = self._window.evaluate(rates, start), np.log(rates / self._start)
        distance = np.hypot(1, away)
        return Statistics(
            found.loglik - _PULL_JUMPS * float((distance - 1).sum()),
            found.jumps + _PULL_JUMPS * (1 - away / distance),
            found.exposure + _PULL_JUMPS / rates,
            found.filter,
        )

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return self._window.trace(rates, start)
