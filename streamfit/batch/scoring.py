"""Scoring a model on a whole record."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfit.analysis.moments import mean_and_current_rate
from streamfit.analysis.question import Question, whole_question
from streamfit.analysis.queues.backtest import backtest
from streamfit.batch.records import aligned_record, arrivals_to_queue, cleaned_record
from streamfit.clock.whole_records import record_of_times
from streamfit.estimation.batch.sampled import sampled_baseline, sampled_loglik
from streamfit.estimation.diagnostics.goodness import baseline_loglik, ks_distance
from streamfit.estimation.multiscale.forward import ForwardPass, forward_pass
from streamfit.events.operations import informative, noting
from streamfit.events.record import Events, bursts_of, is_in_sweeps
from streamfit.likelihood.choice import likelihood_of
from streamfit.likelihood.counts.likelihood import MOST_SCORED_EXACTLY, CountLikelihood
from streamfit.model.chain import Model, model_in
from streamfit.model.family import Family
from streamfit.model.kinds import KINDS
from streamfit.results import ScoreResult
from streamfit.support.arrays import Document, Floats
from streamfit.tracking.bursts import doubts_of_bursts, with_burst_vectors
from streamfit.tracking.settings import TrackerSettings

# With more, compiling and running the full likelihood takes many seconds, and a score needs no derivatives.
_MOST_PHASES_SCORED_IN_FULL = 16
# A fit gets a note if its rate and the record's are further apart than this factor.
_RATES_DIFFER = 1.25
_APPROXIMATE = (
    "the counts are large, so the log-likelihood is approximate: compare it only with others of this file"
)


def score(
    model: Model,
    events: Events | ArrayLike,
    *,
    resolution: float | str = TrackerSettings.resolution,
    max_gap: float | str = TrackerSettings.max_gap,
    dead_time: float | str | None = TrackerSettings.dead_time,
    critical_time: float | str = TrackerSettings.critical_time,
    shut_state: str = TrackerSettings.shut_state,
    burst_vectors: str = TrackerSettings.burst_vectors,
    last_dwell: str = TrackerSettings.last_dwell,
    service_rate: float | None = None,
    wait_target: float | str | None = None,
    wait_probability: float = TrackerSettings.wait_probability,
    servers: int | None = None,
    service_time: float | str | None = None,
    service_scv: float = TrackerSettings.service_scv,
) -> ScoreResult:
    """The log-likelihood and goodness of fit of a model on a record.

    Args:
        model: A model, or a fit or update that holds one.
        events: The record, or event times in seconds.
        resolution, max_gap, dead_time, critical_time, shut_state, burst_vectors, last_dwell: As in
            `TrackerSettings`.
        service_rate, wait_target, wait_probability, servers, service_time, service_scv: A queue, as in
            `TrackerSettings`. The result's `backtest` then has the record's own waits beside the model's.

    >>> poisson = Model.mmpp([[0]], [1.0])
    >>> round(score(poisson, [0.0, 1.0, 3.0]).loglik, 6)
    -3.0
    """
    question = whole_question(
        service_rate=service_rate,
        wait_target=wait_target,
        wait_probability=wait_probability,
        servers=servers,
        service_time=service_time,
        service_scv=service_scv,
    )
    record = events if isinstance(events, Events) else record_of_times(events)
    return score_with_record(
        model_in(model),
        record,
        question,
        resolution=resolution,
        max_gap=max_gap,
        dead_time=dead_time,
        critical_time=critical_time,
        shut_state=shut_state,
        burst_vectors=burst_vectors,
        last_dwell=last_dwell,
    )[0]


def score_with_record(
    model: Model, record: Events, question: Question | None = None, **clock: Any
) -> tuple[ScoreResult, Events]:
    """The score, and the record that it is of: after the clock stage, and in the model's terms."""
    kind, settings = KINDS[model.kind], TrackerSettings(**clock)
    tested = question and backtest(model, arrivals_to_queue(record, kind, settings), question)
    record, tick = cleaned_record(record, kind, settings, fewest=1)
    family, record = Family(model), with_burst_vectors(record, settings, model)
    known = _forward_only(model, record)
    aligned = aligned_record(family, record, model if known is None else None)
    record = noting(record, *doubts_of_bursts(model, record, settings))
    scores = score_fields(family, family.rates_of(model), aligned, record, tick, known, is_fit=False)
    return ScoreResult(**scores, backtest=tested), aligned


def _forward_only(model: Model, record: Events) -> ForwardPass | None:
    """A large model's score on plain times. None leaves it to the full likelihood, which names any fault."""
    is_plain = record.form == "times" and KINDS[model.kind].marking == "none"
    if not is_plain or len(model.generator) <= _MOST_PHASES_SCORED_IN_FULL:
        return None
    found = forward_pass(model, record.gaps)
    return found if math.isfinite(found.loglik) else None


def score_fields(
    family: Family,
    rates: Floats,
    aligned: Events,
    record: Events,
    tick: float | None,
    known: ForwardPass | None = None,
    is_fit: bool = True,
) -> Document:
    count, distance = len(aligned), None
    if aligned.form == "samples":
        loglik, baseline = sampled_loglik(family, rates, aligned), sampled_baseline(aligned)
    elif known is not None:
        loglik, baseline, distance = known.loglik, baseline_loglik(aligned), ks_distance(known.residuals)
    elif aligned.form == "counts":
        counted = CountLikelihood(family, aligned, MOST_SCORED_EXACTLY)
        if (loglik := counted.loglik(rates)) == -math.inf:  # the model may have outgrown the exact table
            loglik = (counted := CountLikelihood(family, aligned)).loglik(rates)
        baseline = baseline_loglik(aligned)
        record = record if counted.is_exact else noting(record, _APPROXIMATE)
    else:
        likelihood = likelihood_of(family, aligned)
        loglik, baseline = likelihood.evaluate(rates).loglik, baseline_loglik(aligned)
        distance = ks_distance(likelihood.trace(rates).residuals)
    if aligned.form == "counts" and aligned.marks is not None:
        count = int(aligned.marks[1:][informative(aligned)].sum())
    observed = observed_rate(aligned)
    # Missed or cut dwells make a record's rate differ from the true one, as the model knows.
    if is_fit and observed and not (aligned.dead_time or bursts_of(aligned) or is_in_sweeps(aligned)):
        record = noting(record, *_notes_on_rate(family.model(rates), observed))
    return {
        "observed_rate": observed,
        "loglik": loglik,
        "events": count,
        "loglik_per_event": loglik / max(count, 1),
        "baseline_loglik": baseline,
        "gain_per_event": (loglik - baseline) / max(count, 1),
        "ks_distance": distance,
        "breaks": len(record.gaps) - len(record),
        "segments": int(np.count_nonzero(np.diff(record.observed.astype(int), prepend=0) > 0)),
        "resolution": tick,
        "dead_time": record.dead_time or None,
        "notes": record.notes,
    }


def observed_rate(record: Events) -> float | None:
    """Events a second, without breaks and missing counts. A batch counts as its size; samples have none."""
    seen = informative(record)
    if record.form == "samples" or not (elapsed := float(record.gaps[seen].sum())):
        return None
    return (
        int(seen.sum() if record.labels or record.marks is None else record.marks[1:][seen].sum()) / elapsed
    )


def _notes_on_rate(model: Model, observed: float) -> list[str]:
    rate = mean_and_current_rate(model, model.stationary)["rate"]
    if not rate or 1 / _RATES_DIFFER <= rate / observed <= _RATES_DIFFER:
        return []
    return [
        f"the model's long-run rate is {rate:.3g} events a second, but the record's own is {observed:.3g}; "
        "the record may hold too few visits to a slow state, so do not plan by the model's rate"
    ]
