"""Everything that a report says of a model and a record."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import kl_div

from streamfit.analysis.description import describe_states
from streamfit.analysis.question import Question
from streamfit.batch import score_with_record
from streamfit.estimation.diagnostics.information import relative_information, standard_errors
from streamfit.events.record import Events, Form, is_in_sweeps
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import likelihood_of
from streamfit.likelihood.missed.apparent_dwells import with_apparent
from streamfit.model.chain import Model
from streamfit.model.family import Family
from streamfit.reporting import comparisons
from streamfit.reporting.comparisons import Curve, Histogram, Timeline
from streamfit.reporting.verdict import Verdict, judge, refuted
from streamfit.results import ScoreResult
from streamfit.support.arrays import Document, Floats
from streamfit.support.checks import duration_or_zero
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
    if record.form != "samples":
        family = Family(model)
        likelihood, rates = likelihood_of(family, record), family.rates_of(model)
        trace, errors = likelihood.trace(rates), _standard_errors(likelihood, rates) if with_errors else None
        quantiles = None if critical_times else comparisons.residual_quantiles(trace.residuals)
        timeline = comparisons.timeline(family, record, trace.filters)
    # The model's values of these are for a record that lacks neither short dwells nor long ones.
    if not (record.dead_time or critical_times or is_in_sweeps(record)):
        correlation = comparisons.autocorrelation(model, record)
        dispersion = comparisons.dispersion(model, record)
    if critical_times:
        # Without the long shut times, even the true model's residuals are not uniform.
        score = replace(score, ks_distance=None)
    verdict = judge(
        score, len(record), correlation, dispersion, histograms if critical_times else None, bool(model.names)
    )
    if doubts := doubts_of_bursts(model, record, TrackerSettings(**clock)):
        verdict = refuted(verdict, f"{doubts[0]}.")
    bursts = comparisons.burst_figures(model, record, clock.get("shut_state", "0"), critical_time)
    return Findings(
        model, record.form, score, verdict, errors, histograms, quantiles, correlation, dispersion, timeline,
        states, critical_time if critical_times else 0.0, bursts,
    )  # fmt: skip


def _standard_errors(likelihood: Likelihood, rates: Floats) -> Document | None:
    """Standard errors hold only near the likelihood's maximum, where a step of EM gains next to nothing."""
    evaluation = likelihood.evaluate(rates)
    if not kl_div(np.maximum(evaluation.jumps, 0.0), rates * evaluation.exposure).sum() <= len(rates):
        return None
    return standard_errors(
        likelihood.family, rates, relative_information(likelihood, rates, evaluation), evaluation.jumps
    )
