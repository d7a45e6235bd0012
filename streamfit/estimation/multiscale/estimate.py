"""The multiscale estimate of a record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamfit.estimation.multiscale.checks import Advice, advice_of, shortfalls
from streamfit.estimation.multiscale.figures import Models
from streamfit.estimation.multiscale.misfit import Candidate, models_at
from streamfit.estimation.multiscale.search import best_candidate, stage_counts_for
from streamfit.estimation.multiscale.trace import Profile, TraceQueue, profile_of
from streamfit.events.record import Events
from streamfit.model.chain import Model
from streamfit.model.kinds import Kind
from streamfit.support.errors import InputError

# With fewer gaps, under five of them would decide the capacities.
FEWEST_GAPS = 500
# Advice with a larger error than this (see `Advice.errors`) has its weight multiplied by this, in a new
# search. There are at most this many searches.
_TOLERATED_ERROR, _EMPHASIS, _MOST_SEARCHES = 0.6, 4.0, 3
_NOT_BY_LIKELIHOOD = (
    "the model was fitted to the record's queues and bursts, not by likelihood: it has no standard errors, "
    "and its log-likelihood and BIC are not the best that its phases allow"
)


class MultiscaleEstimate(NamedTuple):
    model: Model
    parameters: int  # with the mean rate
    iterations: int
    converged: bool
    notes: tuple[str, ...]


def check_multiscale(events: Events, kind: Kind, phases: object, init: Model | None) -> None:
    """Refuse the records and options that do not go with the method."""
    if kind.marking != "none" or events.marks is not None:
        raise InputError(
            "the method multiscale fits an mmpp or a map to events without states or batch sizes; "
            "use the method em"
        )
    if init is not None:
        raise InputError("the method multiscale makes its own starts; leave out --init")
    if phases is not None:
        raise InputError("the method multiscale chooses its phases; use --max-phases in place of --phases")


def multiscale_estimate(
    events: Events, kind: Kind | None, most_phases: int, seed: int, progress: Callable[[float], None]
) -> MultiscaleEstimate:
    """Fit a record of plain arrivals, its segments joined end to end. With no `kind` the data choose it."""
    gaps = events.gaps[events.observed]
    if len(gaps) < FEWEST_GAPS:
        raise InputError(
            f"the method multiscale needs {FEWEST_GAPS} gaps, and the record has {len(gaps)}; "
            "use the method em"
        )
    mean_gap = float(gaps.mean())
    gaps = gaps / mean_gap
    queue = TraceQueue(gaps, seed)
    profile = profile_of(gaps, queue)
    stage_counts = [1] if kind and kind.modulated else stage_counts_for(gaps, profile, most_phases)
    with np.errstate(under="ignore"):
        searches = _searches(profile, queue, stage_counts, most_phases, progress)
        best, models, advice = min(searches, key=lambda found: found[2].errors.max(initial=0.0))
        notes = (_NOT_BY_LIKELIHOOD, *shortfalls(models, profile, advice, mean_gap))
    if not best.converged:
        notes += ("the search stopped at its iteration limit; another --seed may fit better",)
    name = kind.name if kind else "mmpp" if best.cascade.stages == 1 else "map"
    model = Model.from_document(
        {"kind": name, "D0": models.silent[0] / mean_gap, "D1": models.arrivals[0] / mean_gap}
    )
    return MultiscaleEstimate(model, best.cascade.size + 1, best.steps, best.converged, notes)


def _searches(
    profile: Profile,
    queue: TraceQueue,
    stage_counts: list[int],
    most_phases: int,
    progress: Callable[[float], None],
) -> Iterator[tuple[Candidate, Models, Advice]]:
    """Fits, until one's advice holds. Where a model's tail is flat, a slight miss moves its advice far."""
    for _ in range(_MOST_SEARCHES):
        best = best_candidate(profile, stage_counts, most_phases, progress)
        models = models_at(best.cascade, best.parameters[None])
        advice = advice_of(models, profile, queue)
        yield best, models, advice
        missed = advice.errors > _TOLERATED_ERROR
        if not missed.any():
            return
        profile = profile._replace(emphasis=profile.emphasis * _EMPHASIS**missed)
        stage_counts = [best.cascade.stages]
