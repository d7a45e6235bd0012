"""The multiscale estimate of a record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamfit.estimation.multiscale.checks import Advice, advice_of, limits_for, shortfalls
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
# While the advice has a larger error than this (see `Advice`), the search is run again, with limits of each
# of these weights in turn.
_TOLERATED_ERROR, _LIMIT_WEIGHTS = 0.7, (3.0, 12.0)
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
        best, models, advice = min(searches, key=lambda found: found[2].error)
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
    """Fits, until one's advice holds.

    A model can have the right late share at the right rate and still give bad advice, if that share hardly
    changes with the rate. Limits on either side rule this out, but nearly double the work.
    """
    for weight in (0.0, *_LIMIT_WEIGHTS):
        if weight:
            profile = profile._replace(limits=tuple(limits_for(profile, queue, weight)))
        best = best_candidate(profile, stage_counts, most_phases, progress)
        models = models_at(best.cascade, best.parameters[None])
        advice = advice_of(models, profile, queue)
        yield best, models, advice
        if advice.error <= _TOLERATED_ERROR:
            return
        stage_counts = [best.cascade.stages]
