"""A likelihood as a function of only those rates that a scheme's constraints leave free."""

from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.model.family import Family
from streamfit.support.arrays import Floats


class ConstrainedLikelihood(Likelihood):
    def __init__(self, family: Family, whole: Likelihood) -> None:
        super().__init__(family, whole.events)
        assert family.solution is not None
        self._whole, self._solution = whole, family.solution
        self.difference_step = whole.difference_step

    @property
    def ceiling(self) -> float:
        return self._whole.ceiling

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        all_rates, powers = self._solution.expand(rates), self._solution.powers
        found = self._whole.evaluate(all_rates, start)
        # By the chain rule, the score in the free log-rates is (jumps - rate * exposure) @ powers. Its
        # positive terms are reported as jumps and its negative ones as exposure, so that both stay positive.
        rising, falling, expected = powers.clip(min=0), -powers.clip(max=0), all_rates * found.exposure
        jumps, losses = found.jumps @ rising + expected @ falling, expected @ rising + found.jumps @ falling
        return Statistics(found.loglik, jumps, losses / rates, found.filter)

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        return self._whole.trace(self._solution.expand(rates), start)
