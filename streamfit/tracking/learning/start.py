"""Trusting a scheme's given rates, which a few events of a stream cannot improve on."""

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.support.arrays import Floats

# A scheme is first refitted once the stream has this many events for each free rate.
EVENTS_A_RATE = 100
# The start pulls on each rate as this many of its jumps would, however far apart the two are.
_PULL_JUMPS = 20.0


class NearStart(Likelihood):
    """A likelihood with a prior on each log-rate: rates that the record leaves open stay near the start.

    Its tails are exponential, so a rate that the record does determine can leave a wrong start far behind.
    One block of a stream takes only its `share` of the prior, which moves its score but not its likelihood.
    """

    def __init__(self, window: Likelihood, start: Floats, share: float | None = None) -> None:
        super().__init__(window.family, window.events)
        self._window, self._start, self._share = window, start, share

    @property
    def ceiling(self) -> float:
        return self._window.ceiling

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        found, away = self._window.evaluate(rates, start), np.log(rates / self._start)
        distance, pull = np.hypot(1, away), _PULL_JUMPS * (1.0 if self._share is None else self._share)
        return Statistics(
            found.loglik - (pull * float((distance - 1).sum()) if self._share is None else 0.0),
            found.jumps + pull * (1 - away / distance),
            found.exposure + pull / rates,
            found.filter,
        )

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return self._window.trace(rates, start)
