"""Keeping each phase of an MMPP at its index.

While two phases' rates cross, the data cannot tell them apart and the recursion may swap them. Once they
differ again, their lengths of stay say which was which.
"""

from typing import NamedTuple

from streamfit.estimation.matching import distinct_phases, phase_order, rate_order
from streamfit.estimation.online.scaled import Scaled
from streamfit.model.family import Family
from streamfit.support.arrays import Floats

# A switching rate says something about its phase once it rests on this many jumps.
_INFORMATIVE_JUMPS = 15


class PhaseOrder(NamedTuple):
    last_distinct: Floats | None = None  # the rates when the phases could last be told apart
    were_alike: bool = False  # whether they have been alike since

    def kept(self, family: Family, estimator: Scaled) -> tuple["PhaseOrder", Scaled]:
        """What is now known, and the estimator with its phases back in their places."""
        if family.kind.has_states or not family.kind.modulated:
            return self, estimator
        rates = estimator.iterates[0]
        if not (estimator.jumps.min() > _INFORMATIVE_JUMPS and distinct_phases(family, rates)):
            return PhaseOrder(self.last_distinct, True), estimator
        if self.were_alike and self.last_distinct is not None:
            states = phase_order(family, rates, self.last_distinct)
            if (sources := rate_order(family, states)) is not None:
                estimator = estimator.renumbered(states, sources)
        return PhaseOrder(estimator.iterates[0], False), estimator
