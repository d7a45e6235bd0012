"""The search for the best shape and parameters: for each number of stages, switches are added one by one."""

import math
from collections.abc import Callable
from itertools import product
from operator import attrgetter

import numpy as np

from streamfit.estimation.multiscale.cascade import Cascade
from streamfit.estimation.multiscale.misfit import Candidate, candidate_at, descend
from streamfit.estimation.multiscale.trace import Profile
from streamfit.support.arrays import Floats

# A parameter has to lower the misfit by this much: about a 6% error in one mean wait.
_PARAMETER_PRICE = 0.004
# A new switch is tried at this many time scales, with each of these (log odds, log ratio): rare bursts, mild
# and strong swings, rare lulls, and on/off.
_TIME_SCALES = 5
_NEW_SWITCHES = ((-4.0, 1.0), (0.0, 0.3), (0.0, 1.2), (2.5, 2.0), (-2.5, 6.0))
# The time scales of starts run from this many mean gaps to this share of the trace.
_SHORTEST_START, _LONGEST_START_SHARE = 0.3, 0.03
# This many of those trials get a short descent, and the best a long one.
_STARTS, _SHORT_DESCENT, _LONG_DESCENT = 3, 8, 50
# Short gaps start as about one in eight.
_SHORT_GAP_LOG_ODDS = -2.0
# Stages are tried if the gaps are this many times more regular than Poisson's.
_REGULAR = 1.15
# This many stages leave room for three switches, so they are tried even where more would suit the gaps.
_FEW_STAGES = 4

_misfit = attrgetter("misfit")


def best_candidate(
    profile: Profile, stage_counts: list[int], most_phases: int, progress: Callable[[float], None]
) -> Candidate:
    shapes = [
        Cascade(stages, switches)
        for stages in stage_counts
        for switches in range((most_phases // stages).bit_length())
    ]
    work = np.cumsum([shape.phases * (shape.size + 1) for shape in shapes])
    found: list[Candidate] = []
    for shape, done in zip(shapes, work, strict=True):
        # A shape is skipped if even a perfect fit would not pay for its parameters.
        if not shape.switches:
            plain = candidate_at(shape, np.full(shape.size, _SHORT_GAP_LOG_ODDS), profile)
            found.append(descend(plain, profile, _LONG_DESCENT))
        elif _PARAMETER_PRICE * shape.size < min(map(_priced, found)):
            found.append(_with_another_switch(found[-1], shape, profile))
        progress(float(done / work[-1]))
    return descend(min(found, key=_priced), profile, _LONG_DESCENT)


def stage_counts_for(gaps: Floats, profile: Profile, most_phases: int) -> list[int]:
    """The numbers of stages worth trying. Erlang gaps of k stages are k times as regular as Poisson's."""
    sums = gaps[1:] + gaps[:-1]
    # Neighbouring gaps show regularity inside bursts. With k stages this averages 1 / (2k + 1).
    contrast = float(np.square(np.diff(gaps)[sums > 0] / sums[sums > 0]).mean())
    variability = min(profile.scv, 2 * contrast / (1 - contrast) if contrast < 1 else 1.0)
    if variability * _REGULAR > 1:
        return [1]
    needed = 2 ** math.ceil(-math.log2(max(variability, 1 / most_phases)))
    # Short gaps hide some of the regularity, so twice the stages may do better.
    return sorted({min(count, most_phases) for count in (1, min(needed, _FEW_STAGES), 2 * needed)})


def _priced(candidate: Candidate) -> float:
    return candidate.misfit + _PARAMETER_PRICE * candidate.cascade.size


def _with_another_switch(smaller: Candidate, shape: Cascade, profile: Profile) -> Candidate:
    span = math.log(_SHORTEST_START), math.log(_LONGEST_START_SHARE * profile.length)
    trials = [
        candidate_at(shape, np.append(smaller.parameters, [log_time, *switch]), profile)
        for log_time, switch in product(np.linspace(*span, _TIME_SCALES), _NEW_SWITCHES)
    ]
    starts = sorted(trials, key=_misfit)[:_STARTS]
    # One start owes nothing to the smaller fit, whose switches may each be doing the work of two.
    even = [(log_time, -1.0, 1.0) for log_time in np.linspace(*span, shape.switches)]
    short = [_SHORT_GAP_LOG_ODDS] * (shape.stages > 1)
    starts.append(candidate_at(shape, np.append(short, even), profile))
    best = min((descend(start, profile, _SHORT_DESCENT) for start in starts), key=_misfit)
    return descend(best, profile, _LONG_DESCENT)
