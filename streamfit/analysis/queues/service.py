"""Service times of mean 1 and a given variability: a gamma law, and a phase-type law close to it."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.support.arrays import Floats

# Below this a gamma law cannot be told from a constant, and its shape would overflow.
_CONSTANT_SCV = 1e-12


class PhaseType(NamedTuple):
    entry: Floats
    generator: Floats

    @property
    def exits(self) -> Floats:
        return np.asarray(-self.generator.sum(axis=1))


def draw_service_times(scv: float, count: int, random: np.random.Generator) -> Floats:
    return np.ones(count) if scv < _CONSTANT_SCV else random.gamma(1 / scv, scv, count)


def phase_type(scv: float) -> PhaseType:
    """The two-moment fits of Tijms (2003, appendix B). Below 1 it takes 1 / scv stages."""
    if scv > 1:
        # Two exponentials that also have the gamma law's third moment.
        spread = 2 * math.sqrt((scv - 0.5) / (scv + 1))
        fast, slow = 2 + spread, 2 - spread
        share = fast * (slow - 1) / (slow - fast)
        return PhaseType(np.array([share, 1 - share]), np.diag([-fast, -slow]))
    stages = math.ceil(round(1 / scv, 9))
    if stages == 1:
        return PhaseType(np.ones(1), -np.ones((1, 1)))
    # An Erlang law whose first stage is sometimes skipped.
    skipped = max((stages * scv - math.sqrt(max(stages * (1 + scv - stages * scv), 0.0))) / (1 + scv), 0.0)
    entry = np.r_[1 - skipped, skipped, np.zeros(stages - 2)]
    return PhaseType(entry, (stages - skipped) * (np.eye(stages, k=1) - np.eye(stages)))
