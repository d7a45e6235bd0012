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
    Limit,
    Profile,
    TraceQueue,
)
from streamfit.support.arrays import Flags, Floats
from streamfit.support.durations import format_duration

# A model misleads if a mean wait or the SCV is off by more than this factor, if its advice leaves more than
# this share late, or if that advice is more than this many times the rate needed.
_MOST_FACTOR, _MOST_LATE, _MOST_COST = 1.6, 0.025, 1.5
# Limits lie well inside that: at the rate that leaves this share late, and at this many times the capacity.
# There a model's late share has to be clear of `LATE_SHARE` by this factor.
_SCANT_LATE, _AMPLE_COST, _LIMIT_MARGIN = 0.02, 1.3, 1.3
# Advice for targets in this range comes first, where a model cannot suit all.
_USUAL_TARGETS = (5.0, 50.0)


class Advice(NamedTuple):
    """What the model's capacity for each of the profile's targets does on the trace."""

    late: Floats
    costs: Floats
    error: float  # the worst at the usual targets: 0 if exact, and 1 if just about to mislead


def advice_of(models: Models, profile: Profile, queue: TraceQueue) -> Advice:
    rates = np.array([_capacity(models, target) for target in profile.targets])
    late, costs = np.array(list(map(queue.late, rates, profile.targets))), rates / profile.capacities
    too_low = np.log(np.maximum(late / LATE_SHARE, 1.0)) / math.log(_MOST_LATE / LATE_SHARE)
    errors = np.maximum(too_low, np.log(costs) / math.log(_MOST_COST))
    return Advice(late, costs, float(errors[_usual(profile)].max(initial=0.0)))


def limits_for(profile: Profile, queue: TraceQueue, weight: float) -> Iterator[Limit]:
    """Bounds that make a model's late share cross `LATE_SHARE` near each of the usual targets' capacities."""
    for target, capacity in zip(
        profile.targets[_usual(profile)], profile.capacities[_usual(profile)], strict=True
    ):
        yield Limit(target, capacity * _AMPLE_COST, LATE_SHARE / _LIMIT_MARGIN, weight)
        if not math.isnan(scant := queue.capacity(target, _SCANT_LATE)):
            yield Limit(target, scant, LATE_SHARE * _LIMIT_MARGIN, -weight)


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
    late, costs = advice.late, advice.costs
    questions = [
        f"the model's capacity for {LATE_SHARE:.0%} of waits over {format_duration(target * mean_gap)}"
        for target in profile.targets
    ]
    if (late > _MOST_LATE).any():
        yield f"{questions[late.argmax()]} is too low: it leaves {late.max():.1%} of the record's waits over"
    if (costs > _MOST_COST).any():
        yield f"{questions[costs.argmax()]} is {costs.max():.2f} times what the record needed"


def _usual(profile: Profile) -> Flags:
    return np.asarray((profile.targets >= _USUAL_TARGETS[0]) & (profile.targets <= _USUAL_TARGETS[1]))


def _capacity(models: Models, target: float) -> float:
    """The model's service rate for this target, kept within `SERVICE_RATE_RANGE`."""

    def excess(log_rate: float) -> float:
        rates = np.exp([log_rate])
        return float(models.late(models.rate_matrices(rates), rates, np.array([target]))[0, 0]) - LATE_SHARE

    low, high = map(math.log, SERVICE_RATE_RANGE)
    if excess(low) <= 0 or excess(high) >= 0:
        return SERVICE_RATE_RANGE[excess(low) > 0]
    return math.exp(brentq(excess, low, high, xtol=RATE_TOLERANCE))
