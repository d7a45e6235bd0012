"""The report as one HTML page, with no script and nothing to fetch."""

import math
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np

from streamfit.model.chain import chain_of
from streamfit.reporting import charts
from streamfit.reporting.backtest_tables import backtest_tables
from streamfit.reporting.findings import Findings
from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration
from streamfit.support.text import format_standard_error, format_value, printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1080px;
  margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { font-size: 1.1rem; margin: 1.2rem 0 .2rem }
.verdict { border-left: 6px solid #777; background: #f3f3f3; padding: .1rem 1rem }
.good { border-color: #1a7f37; background: #edf8ef } .rough { border-color: #b57d00; background: #fff8e1 }
.poor { border-color: #c62828; background: #fdeeee }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 0 2rem }
main { grid-auto-flow: dense } .wide { grid-column: 1 / -1 }
img, table { width: 100% } table { border-collapse: collapse }
section p { color: #525c69; font-size: .9rem; margin: .2rem 0 }
td, th { text-align: right; padding: .2rem .5rem; border-bottom: 1px solid #e2e5e9 }
td:first-child, th:first-child { text-align: left }
"""
_SCORE_TITLES = {
    "events": "events",
    "breaks": "breaks in observation",
    "loglik": "log-likelihood",
    "loglik_per_event": "log-likelihood per event",
    "gain_per_event": "gain per event over no hidden states",
    "ks_distance": "KS distance of the residuals",
    "resolution": "clock tick (s)",
    "dead_time": "dead time (s)",
}


def render_page(findings: Findings, file: str, model_file: str) -> str:
    verdict, model, score = findings.verdict, findings.model, findings.score.to_document()
    name, size = _escaped("standard input" if file == "-" else file), len(model.generator)
    if findings.critical_time:
        score["gain_per_event"] = None  # the cut favours a model that has no long shut times
    rows = [
        (title, format_value(score[key])) for key, title in _SCORE_TITLES.items() if score[key] is not None
    ]
    notes = f"<h2>Notes</h2>{_list(score['notes'])}" if score["notes"] else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}: streamfit report</title><style>{_STYLE}</style></head><body>
<h1>{name}</h1>
<p>against {_escaped(model_file)}: {model.kind}, {size} hidden state{"s" * (size > 1)}</p>
<div class="verdict {verdict.grade}"><h2>{_escaped(verdict.headline)}</h2>{_list(verdict.reasons)}</div>
{notes}<main>{"".join(_backtest_sections(findings.score.backtest or {}))}{"".join(_charts(findings))}
<section><h2>Score</h2>{_table(("figure", "value"), rows)}</section>{_rates_section(findings)}
{"".join(_dwell_sections(findings))}</main></body></html>
"""


def _backtest_sections(backtest: Document) -> Iterator[str]:
    for key, title, rows in backtest_tables(backtest):
        part = backtest[key]
        if part["curve"]:
            caption = (
                "The file’s own arrivals through the queue. Points above the line are waits the model misses."
            )
            advised = part["model"] if key == "capacity" else None
            target = advised and (advised["wait_target"], advised["wait_probability"])
            name = "Waits at the model’s capacity" if advised else "Real waits and the model’s"
            yield _chart(name, caption, charts.waits_chart(part["curve"], target))
        yield f"<section><h2>{_escaped(title)}</h2>{_table(('figure', 'model', 'file'), rows)}</section>"


def _charts(findings: Findings) -> Iterator[str]:
    for histogram in findings.histograms:
        title = "Gaps between events" if histogram.label is None else f"Dwells in “{histogram.label}”"
        caption = "The line should follow the tops of the bars."
        if dead_time := findings.score.dead_time:
            caption += f" It is the apparent density at a dead time of {format_duration(dead_time)}."
        if histogram.critical_time < math.inf:
            caption += (
                f" Both are for dwells under the critical time, {format_duration(histogram.critical_time)}."
            )
        if histogram.zeros:
            caption += f" {histogram.zeros:,} of length zero are not shown."
        yield _chart(title, caption, charts.histogram_chart(histogram))
    if findings.quantiles is not None:
        caption = "Each wait, rescaled by the model. Points above the line are waits longer than it expects."
        yield _chart("Quantiles of the residuals", caption, charts.quantile_chart(findings.quantiles))
    if findings.autocorrelation is not None:
        what = "count" if findings.form == "counts" else "dwell" if findings.model.labels else "gap"
        caption = f"How much a {what} says about the one so many places later."
        if findings.model.labels:
            caption += " It zigzags where long and short states take turns."
        yield _chart("Autocorrelation", caption, charts.autocorrelation_chart(findings.autocorrelation))
    if findings.dispersion is not None:
        caption = "Burstiness by time scale. A Poisson process has 1 at every scale."
        yield _chart("Index of dispersion", caption, charts.dispersion_chart(findings.dispersion))
    if findings.timeline is not None:
        what = "intervals" if findings.form == "counts" else "events"
        caption = (
            f"The observed rate, and each state's chance given the past, averaged over the {what} in each "
            f"slice of time. Breaks are cut out, and a slice with no {what} is blank."
        )
        for state, label in enumerate(findings.model.states or ()):
            caption += f" State {state} is in “{label}”."
        yield _chart("Likely state over time", caption, charts.timeline_chart(findings.timeline), "wide")


def _dwell_sections(findings: Findings) -> Iterator[str]:
    if not findings.states:
        return
    rows = []
    for label, distribution in findings.states["dwells"].items():
        rows += _time_constant_rows(f"“{label}”", distribution)
        if "apparent" in distribution:
            rows += _time_constant_rows(f"“{label}”, apparent", distribution["apparent"])
    open_probability = findings.states["open_probability"]
    caption = "The model’s dwells at equilibrium."
    if findings.score.dead_time:
        caption += " Apparent areas count from the dead time, and need not add up to exactly 1."
    if findings.critical_time:
        caption += " Bursts say little of the long shut times, on which the open probability depends."
    heading = (
        ""
        if open_probability is None
        else _table(("open probability", format_value(open_probability, 4)), ())
    )
    table = _table(("dwells in", "mean", "time constant", "area"), rows)
    yield f"<section><h2>Time constants</h2>{heading}{table}<p>{caption}</p></section>"


def _time_constant_rows(name: str, distribution: Document) -> list[tuple[str, ...]]:
    terms = [
        (format_duration(term["time_constant"]), f"{term['area']:.4g}")
        for term in distribution["components"] or ()
    ]
    first, *rest = terms or [("no sum of exponentials", "")]
    return [(name, format_duration(distribution["mean"]), *first), *(("", "", *term) for term in rest)]


def _rates_section(findings: Findings) -> str:
    model, rows = findings.model, []
    states = [f"{row} (“{label}”)" for row, label in enumerate(model.states or ())]
    states = states or [str(row) for row in range(len(model.generator))]
    for size, matrix in enumerate(chain_of(model).rates):
        name = "generator" if model.labels else f"D{size}"
        events = "" if model.labels else {0: ", no event", 1: ", an event"}.get(size, f", {size} events")
        for row, column in np.argwhere(matrix > 0):
            error = findings.errors[name][row][column] if findings.errors else None
            margin = "unknown" if error is None else format_standard_error(error)
            jump = f"{states[row]} → {states[column]}{events}"
            rows.append((jump, format_value(float(matrix[row, column]), 5), margin))
    caption = "Errors assume that the model is right. “Unknown” marks a rate that the data leave open."
    if findings.form == "samples":
        caption = "Sampled states give no standard errors."
    elif findings.errors is None:
        caption = "Errors are unknown: these rates are not the best fit to this file. Refit it with --init."
    table = _table(("jump between states", "per second", "standard error"), rows)
    return f"<section><h2>Rates</h2>{table}<p>{caption}</p></section>"


def _chart(title: str, caption: str, svg: bytes, style: str = "") -> str:
    image = f'<img alt="Chart: {_escaped(title)}" src="data:image/svg+xml;base64,{b64encode(svg).decode()}">'
    return f'<section class="{style}"><h2>{_escaped(title)}</h2>{image}<p>{_escaped(caption)}</p></section>\n'


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)]
    lines += ["".join(f"<td>{_escaped(cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{_escaped(item)}</li>" for item in items) + "</ul>"


def _escaped(text: str) -> str:
    return escape(printable(text))
