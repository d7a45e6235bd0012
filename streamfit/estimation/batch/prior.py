"""A fit under a weak prior that keeps rates away from zero.

Many generators of a general MAP or chain fit a record almost equally well, and the best often has a rate
near zero by chance. The recursion moves each rate in proportion to its size, so it would stay there.
"""

import numpy as np

from streamfit.estimation.batch.em import EmRun
from streamfit.estimation.batch.starts import state_outflow
from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.support.arrays import Flags, Floats

# The prior adds this many jumps to a rate. A third as many leave it too near zero, and more bias it.
_PRIOR_JUMPS = 1.0
# The fit starts at an optimum of the likelihood, so it has not far to go.
_MOST_PASSES = 100


class _WithPrior(Likelihood):
    """A likelihood times a gamma prior on each rate, which acts as extra jumps and exposure."""

    def __init__(self, record: Likelihood, jumps: Floats, exposure: Floats) -> None:
        super().__init__(record.family, record.events)
        self._record, self._jumps, self._exposure = record, jumps, exposure

    @property
    def ceiling(self) -> float:
        return self._record.ceiling

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        at = self._record.evaluate(rates, start)
        loglik = at.loglik + float(self._jumps @ np.log(rates) - self._exposure @ rates)
        return Statistics(loglik, at.jumps + self._jumps, at.exposure + self._exposure, at.filter)

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return self._record.trace(rates, start)


def posterior_mode(likelihood: Likelihood, rates: Floats, chosen: Flags, tolerance: float) -> Floats:
    """EM from `rates`, as if each `chosen` rate had made one more jump in one more stay in its state."""
    family, jumps = likelihood.family, np.where(chosen, _PRIOR_JUMPS, 0.0)
    with_prior = _WithPrior(likelihood, jumps, jumps / state_outflow(family, rates))
    return EmRun(with_prior, rates, tolerance).run(_MOST_PASSES).rates
