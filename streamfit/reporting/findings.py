"""Everything that a report says of a model and a record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import kl_div

from streamfit.analysis.description import describe_states
from streamfit.analysis.question import Question
from streamfit.batch import score_with_record
from streamfit.batch.decoding import decode_aligned
from streamfit.estimation.diagnostics.information import relative_information, standard_errors
from streamfit.events.record import Events, Form, is_in_sweeps
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import likelihood_of
from streamfit.likelihood.missed.apparent_dwells import with_apparent
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.reporting import comparisons
from streamfit.reporting.comparisons import Curve, Histogram, Timeline
from streamfit.reporting.steadiness import drifts
from streamfit.reporting.verdict import Verdict, check_burst_ends, check_drift, judge
from streamfit.results import ScoreResult
from streamfit.support.arrays import Document, Floats
from streamfit.support.checks import duration_or_zero
from streamfit.support.durations import format_duration
from streamfit.tracking.bursts import doubts_of_bursts
from streamfit.tracking.settings import TrackerSettings


@dataclass(frozen=True)
class Findings:
    model: Model
    form: Form
    score: ScoreResult
    verdict: Verdict
    errors: Document | None
    histograms: list[Histogram]
    quantiles: Curve | None
    autocorrelation: Curve | None
    dispersion: Curve | None
    timeline: Timeline | None
    states: Document  # the open probability and the distributions of dwells; empty for arrivals
    critical_time: float  # zero unless bursts were cut
    bursts: Document | None  # see `comparisons.burst_figures`

    def to_document(self) -> Document:
        judged = {"verdict": self.verdict._asdict(), "standard_errors": self.errors}
        return (
            self.score.to_document() | self.states | judged | ({"bursts": self.bursts} if self.bursts else {})
        )


def examine(
    model: Model, events: Events, question: Question | None = None, with_errors: bool = True, **clock: Any
) -> Findings:
    score, record = score_with_record(model, events, question, **clock)
    states = describe_states(model, clock.get("shut_state"))
    if record.dead_time:
        states["dwells"] = with_apparent(states["dwells"], model, record.dead_time)
    critical_time = duration_or_zero("critical_time", clock.get("critical_time", "off"))
    critical_times = (
        {clock.get("shut_state", "0"): critical_time} if critical_time and record.form == "times" else {}
    )
    histograms = comparisons.histograms(model, record, critical_times)
    errors = quantiles = timeline = correlation = dispersion = None
    checks = []
    if record.form != "samples":
        family = Family(model)
        likelihood, rates = likelihood_of(family, record), family.rates_of(model)
        trace, errors = likelihood.trace(rates), _standard_errors(likelihood, rates) if with_errors else None
        quantiles = None if critical_times else comparisons.residual_quantiles(trace.residuals)
        timeline = comparisons.timeline(model, record, trace.filters)
        if not (record.dead_time or critical_times):
            decoding = decode_aligned(model, record, np.append(0, np.nancumsum(record.gaps)), "smoothed")
            timeline = timeline._replace(decoded=comparisons.time_in_spells(decoding, timeline.edges))
        checks = [
            check for drift in drifts(record, model.labels, trace.residuals) for check in check_drift(drift)
        ]
    # The model's values of these are for a record that lacks neither short dwells nor long ones.
    if not (record.dead_time or critical_times or is_in_sweeps(record)):
        correlation = comparisons.autocorrelation(model, record)
        dispersion = comparisons.dispersion(model, record)
    if critical_times:
        # Without the long shut times, even the true model's residuals are not uniform.
        score = replace(score, ks_distance=None)
    bursts = comparisons.burst_figures(model, record, clock.get("shut_state", "0"), critical_time)
    checks += [
        check_burst_ends(doubt, bursts) for doubt in doubts_of_bursts(model, record, TrackerSettings(**clock))
    ]
    within_bursts = histograms if critical_times else None
    verdict = judge(score, len(record), correlation, dispersion, within_bursts, bool(model.names), checks)
    verdict = verdict._replace(reasons=(*verdict.reasons, *_assumptions(model, record, question)))
    return Findings(
        model, record.form, score, verdict, errors, histograms, quantiles, correlation, dispersion, timeline,
        states, critical_time if critical_times else 0.0, bursts,
    )  # fmt: skip


def _assumptions(model: Model, record: Events, question: Question | None) -> Iterator[str]:
    if model.labels and record.form == "times" and not record.dead_time:
        yield (
            "No dead time was given, so no dwell is taken to be missed. If the recording misses brief ones, "
            "the rates are biased: give --dead-time."
        )
    if question:
        mean = question.service_time or (question.service_rate and 1 / question.service_rate)
        length = f"a mean of {format_duration(mean)} and " if mean else ""
        yield (
            f"The queue's figures assume service times with {length}a standard deviation of "
            f"{question.service_scv**0.5:.0%} of the mean."
        )


def _standard_errors(likelihood: Likelihood, rates: Floats) -> Document | None:
    """Standard errors hold only near the likelihood's maximum, where a step of EM gains next to nothing."""
    evaluation = likelihood.evaluate(rates)
    if not kl_div(np.maximum(evaluation.jumps, 0.0), rates * evaluation.exposure).sum() <= len(rates):
        return None
    return standard_errors(
        likelihood.family, rates, relative_information(likelihood, rates, evaluation), evaluation.jumps
    )
