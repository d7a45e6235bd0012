"""The report on an experiment: a row for each record, the scheme's rates, and its dose-response curve."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from streamfit.analysis.channels import describe_dose_response
from streamfit.experiment import Experiment, parts_of
from streamfit.model.mechanism import Mechanism
from streamfit.reporting import charts
from streamfit.reporting.findings import examine
from streamfit.reporting.markup import chart_section, document, table_section, verdict_box
from streamfit.reporting.page import burst_sections, histogram_sections
from streamfit.reporting.verdict import Verdict, worst_of
from streamfit.support.arrays import Document
from streamfit.support.concentrations import format_concentration
from streamfit.support.text import format_standard_error, format_value

# A fit's errors belong to this experiment if its log-likelihood is the same to within this.
_SAME_LOGLIK = 0.01


class ExperimentReport(NamedTuple):
    page: str
    verdict: Verdict
    figures: Document


def report_experiment(
    experiment: Experiment, fit: Mapping[str, object], file: str, model_file: str
) -> ExperimentReport:
    """`fit` is the document that the experiment's scheme came from, if it was one."""
    (mechanism, records), figures = parts_of(experiment), experiment.score()
    rows, verdicts = [], []
    for record, listed in zip(records, figures["records"], strict=True):
        findings = examine(
            mechanism.at(record.concentration), record.events, with_errors=False, **record.clock
        )
        at = f" at {format_concentration(record.concentration)}" if record.concentration else ""
        verdicts.append((record.name + at, findings.verdict))
        listed |= {"verdict": findings.verdict._asdict(), "bursts": findings.bursts}
        box = verdict_box(
            findings.verdict._replace(headline=f"{record.name}{at}. {findings.verdict.headline}")
        )
        row = "".join([*histogram_sections(findings), *burst_sections(findings)])
        rows.append(f'<section class="wide">{box}<div class="record">{row}</div></section>')
    loglik, errors = fit.get("loglik"), fit.get("rate_errors")
    is_own = isinstance(loglik, float) and abs(loglik - figures["loglik"]) < _SAME_LOGLIK
    shut_state = str(records[0].clock.get("shut_state", "0"))
    used = [record.concentration for record in records if record.concentration]
    sections = [
        *rows,
        _rates_section(figures, errors if is_own and isinstance(errors, dict) else None),
        *dose_response_sections(mechanism, shut_state, used),
    ]
    verdict, subtitle = worst_of(verdicts), f"against {model_file}: log-likelihood {figures['loglik']:.2f}"
    page = document(file, subtitle, verdict, [], sections)
    return ExperimentReport(page, verdict, figures | {"verdict": verdict._asdict()})


def dose_response_sections(mechanism: Mechanism | None, shut_state: str, used: list[float]) -> Iterator[str]:
    """`used` has the concentrations of the records."""
    if mechanism is None or not mechanism.per_molar.any():
        return
    if response := describe_dose_response(mechanism, shut_state):
        caption = (
            f"EC50 {format_concentration(response['ec50'])}, maximum {response['maximum']:.3g}, "
            f"Hill slope {response['hill_slope']:.3g}. This is the model's curve, with no dwell missed."
        )
        yield chart_section("Dose-response", caption, charts.dose_response_chart(response["curve"], used))


def _rates_section(figures: Document, errors: Document | None) -> str:
    rows = [
        (
            text,
            format_value(rate, 5),
            "/M/s" if text in figures["per_molar"] else "/s",
            format_standard_error(error)
            if isinstance(error := (errors or {}).get(text), float)
            else "unknown",
        )
        for text, rate in figures["rates"].items()
    ]
    caption = "Errors assume that the scheme is right. “Unknown” marks a rate left open, or at a limit."
    if errors is None:
        caption = "Errors are unknown: these rates are not a fit to this experiment."
    return table_section("Rates", ("transition", "rate", "unit", "standard error"), rows, caption)
