"""A fitted model's answers against what the trace's own queue did."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from streamfit.estimation.multiscale.figures import Models
from streamfit.estimation.multiscale.misfit import LEAST_VARIABILITY, SLIGHT_WAITS, log_ratio
from streamfit.estimation.multiscale.trace import (
    LATE_SHARE,
    RATE_TOLERANCE,
    SERVICE_RATE_RANGE,
    UTILISATIONS,
    Profile,
    TraceQueue,
)
from streamfit.support.arrays import Floats
from streamfit.support.durations import format_duration

# A model misleads if a mean wait or the SCV is off by more than this factor, if its advice leaves more than
# this share late, or if that advice is more than this many times the rate needed.
_MOST_FACTOR, _MOST_LATE, _MOST_COST = 1.6, 0.025, 1.5


class Advice(NamedTuple):
    """What the model's capacity for each of the profile's targets does on the trace."""

    late: Floats
    costs: Floats

    @property
    def errors(self) -> Floats:
        """For each target, 0 if the advice is exact and 1 if it is just about to mislead."""
        too_low = np.log(np.maximum(self.late / LATE_SHARE, 1.0)) / math.log(_MOST_LATE / LATE_SHARE)
        return np.asarray(np.maximum(too_low, np.log(self.costs) / math.log(_MOST_COST)))


def advice_of(models: Models, profile: Profile, queue: TraceQueue) -> Advice:
    rates = np.array([_capacity(models, target) for target in profile.targets])
    return Advice(np.array(list(map(queue.late, rates, profile.targets))), rates / profile.capacities)


def shortfalls(models: Models, profile: Profile, advice: Advice, mean_gap: float) -> Iterator[str]:
    """Notes on the worst miss of each sort, where it is large enough to mislead."""
    waits = models.mean_waits(models.rate_matrices(1 / UTILISATIONS), 1 / UTILISATIONS)[0]
    misses = np.abs(log_ratio(waits, profile.mean_waits, SLIGHT_WAITS))
    if misses[worst := misses.argmax()] > math.log(_MOST_FACTOR):
        yield (
            f"at a utilisation of {UTILISATIONS[worst]:g} the model's mean wait is "
            f"{format_duration(waits[worst] * mean_gap)}, but the record's is "
            f"{format_duration(profile.mean_waits[worst] * mean_gap)}"
        )
    if abs(log_ratio(scv := models.scv()[0, 0], profile.scv, LEAST_VARIABILITY)) > math.log(_MOST_FACTOR):
        yield (
            f"the model's gaps have a squared coefficient of variation of {scv:.3g}, "
            f"but the record's have {profile.scv:.3g}"
        )
    late, costs = advice
    questions = [
        f"the model's capacity for {LATE_SHARE:.0%} of waits over {format_duration(target * mean_gap)}"
        for target in profile.targets
    ]
    if (late > _MOST_LATE).any():
        yield f"{questions[late.argmax()]} is too low: it leaves {late.max():.1%} of the record's waits over"
    if (costs > _MOST_COST).any():
        yield f"{questions[costs.argmax()]} is {costs.max():.2f} times what the record needed"


def _capacity(models: Models, target: float) -> float:
    """The model's service rate for this target, kept within `SERVICE_RATE_RANGE`."""

    def excess(log_rate: float) -> float:
        rates = np.exp([log_rate])
        return float(models.late(models.rate_matrices(rates), rates, np.array([target]))[0, 0]) - LATE_SHARE

    low, high = map(math.log, SERVICE_RATE_RANGE)
    if excess(low) <= 0 or excess(high) >= 0:
        return SERVICE_RATE_RANGE[excess(low) > 0]
    return math.exp(brentq(excess, low, high, xtol=RATE_TOLERANCE))
