"""Everything that a report says of a model and a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import kl_div

from streamfit.batch import score_with_record
from streamfit.cli.reporting import comparisons
from streamfit.cli.reporting.comparisons import Curve, Histogram, Timeline
from streamfit.cli.reporting.verdict import Verdict, judge
from streamfit.estimation.information import observed_share, standard_errors
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.arrays import Document, Floats
from streamfit.model.chain import Model
from streamfit.model.events import Events, Form
from streamfit.model.family import Family
from streamfit.results import ScoreResult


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

    def to_document(self) -> Document:
        return self.score.to_document() | {"verdict": self.verdict._asdict(), "standard_errors": self.errors}


def examine(model: Model, events: Events, **clock: Any) -> Findings:
    score, record = score_with_record(model, events, **clock)
    errors = quantiles = timeline = None
    if record.form != "samples":
        family = Family(model)
        likelihood, rates = likelihood_of(family, record), family.rates_of(model)
        trace, errors = likelihood.trace(rates), _errors(likelihood, rates)
        quantiles = comparisons.residual_quantiles(trace.residuals)
        timeline = comparisons.timeline(family, record, trace.filters)
    correlation = comparisons.autocorrelation(model, record)
    dispersion = comparisons.dispersion(model, record)
    verdict = judge(score, len(record), correlation, dispersion)
    histograms = comparisons.histograms(model, record)
    return Findings(
        model, record.form, score, verdict, errors, histograms, quantiles, correlation, dispersion, timeline
    )


def _errors(likelihood: Likelihood, rates: Floats) -> Document | None:
    """Standard errors hold only near the likelihood's maximum, where a step of EM gains next to nothing."""
    at = likelihood.evaluate(rates)
    if not kl_div(np.maximum(at.jumps, 0.0), rates * at.exposure).sum() <= len(rates):
        return None
    return standard_errors(likelihood.family, rates, observed_share(likelihood, rates, at), at.jumps)
