"""Fitting and scoring a whole record: the clock stage, then the estimators."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfit.errors import InputError
from streamfit.estimation.goodness import baseline_loglik, ks_distance
from streamfit.estimation.information import observed_share, standard_errors
from streamfit.estimation.matching import fastest_first
from streamfit.estimation.race import race
from streamfit.estimation.starts import starting_points
from streamfit.estimation.structure import (
    Phases,
    check_kind,
    choose_family,
    default_kind,
    parse_phases,
)
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import (
    align,
    first_impossible,
    impossible_event,
    likelihood_of,
)
from streamfit.model.arrays import Floats
from streamfit.model.chain import Model
from streamfit.model.document import STATE_KINDS
from streamfit.model.events import Events
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.model.moments import summarise
from streamfit.results import FitResult, ScoreResult
from streamfit.tracking.cleaning import Cleaner, clean_record
from streamfit.tracking.settings import clock_option


def fit(
    events: Events | ArrayLike,
    *,
    kind: str | None = None,
    phases: Phases = 2,
    init: Model | None = None,
    seed: int = 0,
    resolution: float | str = "auto",
    max_gap: float | str = "auto",
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> FitResult:
    """The maximum-likelihood model of a record (or of an array of times), by EM from several starts.

    With `init`, EM starts there and keeps its zeros. An `executor` runs starts side by side and does not
    change the result. `progress` is told the share of the work done.

    >>> from streamfit import simulate
    >>> fit(simulate(Model.mmpp([[-10, 10], [1, -1]], [100, 10]), 5000)).stop_reason
    'converged'
    """
    record = events if isinstance(events, Events) else Events.from_times(events)
    kind = check_kind(kind, init) or default_kind(record)
    record, tick = _cleaned(record, kind, resolution, max_gap, seed, fewest=2)
    family = choose_family(record, kind, parse_phases(phases)) if init is None else Family(init)
    likelihood = _likelihood(family, record, init)
    if init is None:
        count = 1 if max(family.phases) == 1 else 4 * max(family.phases)
        starts = list(
            islice(
                starting_points(family, likelihood.events, np.random.default_rng(seed)),
                count,
            )
        )
    else:
        starts = [family.rates_of(init)]
    tolerance = 1e-5 + 1e-8 * likelihood.steps
    best = race(
        likelihood,
        starts,
        tolerance=tolerance,
        first_lap=15,
        last_lap=2000,
        executor=executor,
        progress=progress,
    )
    rates = best.rates if init is not None else fastest_first(family, best.rates)
    statistics, model = likelihood.evaluate(rates), family.model(rates)
    share = observed_share(likelihood, rates, statistics)
    parameters = identification(family).parameters
    return FitResult(
        **_scores(likelihood, rates, statistics.loglik, record, tick),
        model=model,
        standard_errors=standard_errors(family, rates, share, statistics.jumps),
        summary=summarise(model),
        method="em",
        iterations=best.iterations,
        stop_reason=best.stop_reason,
        parameters=parameters,
        bic=parameters * math.log(likelihood.steps) - 2 * statistics.loglik,
    )


def score(
    model: Model,
    events: Events | ArrayLike,
    *,
    resolution: float | str = "auto",
    max_gap: float | str = "auto",
) -> ScoreResult:
    """The log-likelihood and goodness of fit of a model on a record (or on an array of times)."""
    record = events if isinstance(events, Events) else Events.from_times(events)
    record, tick = _cleaned(record, model.kind, resolution, max_gap, 0, fewest=1)
    family = Family(model)
    likelihood, rates = _likelihood(family, record, model), family.rates_of(model)
    return ScoreResult(**_scores(likelihood, rates, likelihood.evaluate(rates).loglik, record, tick))


def _cleaned(
    record: Events,
    kind: str,
    resolution: float | str,
    max_gap: float | str,
    seed: int,
    fewest: int,
) -> tuple[Events, float | None]:
    if seed < 0:
        raise InputError("the seed must be 0 or more")
    if kind in STATE_KINDS and not record.labels and len(record.gaps):
        raise InputError(f"the kind {kind} needs each event's state, and the record has none")
    if kind == "bmap" and record.labels:
        record = record._with_labels_as_sizes()
    cleaner = Cleaner(
        kind,
        clock_option("resolution", resolution),
        clock_option("max_gap", max_gap),
        seed,
    )
    record = clean_record(record, cleaner)
    if len(record) < fewest:
        raise InputError(
            f"too few events: {fewest + 1} in a row are needed, and the record has {len(record)} usable gaps"
        )
    if not np.nansum(record.gaps) > 0:
        raise InputError("all events have the same time; at least two distinct times are needed")
    return record, cleaner.tick


def _likelihood(family: Family, record: Events, model: Model | None) -> Likelihood:
    """The record's likelihood, after making sure that the given model can produce it."""
    aligned, forbidden = align(family, record)
    if forbidden is not None:
        raise impossible_event(record, int(forbidden.argmax()))
    likelihood = likelihood_of(family, aligned)
    if model is not None and likelihood.evaluate(family.rates_of(model)).loglik == -math.inf:
        raise impossible_event(record, first_impossible(likelihood, family.rates_of(model)))
    return likelihood


def _scores(
    likelihood: Likelihood,
    rates: Floats,
    loglik: float,
    record: Events,
    tick: float | None,
) -> dict[str, Any]:
    baseline = baseline_loglik(likelihood.events)
    return {
        "loglik": loglik,
        "events": likelihood.steps,
        "loglik_per_event": loglik / likelihood.steps,
        "baseline_loglik": baseline,
        "gain_per_event": (loglik - baseline) / likelihood.steps,
        "ks_distance": ks_distance(likelihood.trace(rates).residuals),
        "breaks": len(record.gaps) - len(record),
        "resolution": tick,
        "notes": record.notes,
    }
