"""The report on one record."""

import math
from collections.abc import Iterable, Iterator
from itertools import cycle

import numpy as np

from streamfit.model.chain import Model, chain_of
from streamfit.reporting import charts
from streamfit.reporting.backtest_tables import backtest_tables
from streamfit.reporting.branches import EXPLANATION, HEADINGS, branch_rows, branches_in
from streamfit.reporting.comparisons import Timeline
from streamfit.reporting.findings import Findings
from streamfit.reporting.markup import chart_section, colour_key, document, table, table_section
from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration
from streamfit.support.text import format_standard_error, format_value

_SCORE_TITLES = {
    "events": "events",
    "observed_rate": "events a second in the file",
    "breaks": "breaks in observation",
    "loglik": "log-likelihood",
    "loglik_per_event": "log-likelihood per event",
    "gain_per_event": "gain per event over no hidden states",
    "ks_distance": "KS distance of the residuals",
    "resolution": "clock tick (s)",
    "dead_time": "dead time (s)",
}


def render_page(
    findings: Findings, file: str, model_file: str, more: Iterable[str] = (), first: Iterable[str] = ()
) -> str:
    model, score = findings.model, findings.score.to_document()
    size = len(model.generator)
    if findings.critical_time:
        score["gain_per_event"] = None  # the cut favours a model that has no long shut times
    rows = [
        (title, format_value(score[key])) for key, title in _SCORE_TITLES.items() if score[key] is not None
    ]
    sections = [
        *first,
        *_backtest_sections(findings.score.backtest or {}),
        *histogram_sections(findings),
        *_charts(findings),
        table_section("Score", ("figure", "value"), rows),
        _rates_section(findings),
        *_dwell_sections(findings),
        *burst_sections(findings),
        *more,
    ]
    subtitle = f"against {model_file}: {model.kind}, {size} hidden state{'s' * (size > 1)}"
    name = "standard input" if file == "-" else file
    return document(name, subtitle, findings.verdict, score["notes"], sections)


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
            yield chart_section(name, caption, charts.waits_chart(part["curve"], target))
        yield table_section(title, ("figure", "model", "file"), rows)


def histogram_sections(findings: Findings) -> Iterator[str]:
    for histogram in findings.histograms:
        title = "Gaps between events" if histogram.label is None else f"Dwells in “{histogram.label}”"
        if (names := findings.model.names) and (states := findings.model.states):
            own = (name for name, label in zip(names, states, strict=True) if label == histogram.label)
            title += f": {', '.join(own)}"
        caption = "The line should follow the tops of the bars."
        if dead_time := findings.score.dead_time:
            caption += f" It is the apparent density at a dead time of {format_duration(dead_time)}."
        if histogram.critical_time < math.inf:
            caption += (
                f" Both are for dwells under the critical time, {format_duration(histogram.critical_time)}."
            )
        if histogram.zeros:
            caption += f" {histogram.zeros:,} of length zero are not shown."
        yield chart_section(title, caption, charts.histogram_chart(histogram))


def burst_sections(findings: Findings) -> Iterator[str]:
    if not (bursts := findings.bursts):
        return
    rows = [
        (title, *(shown(column[key]) if column else "" for column in bursts.values()))
        for key, title, shown in (
            ("mean_length", "mean length", format_duration),
            ("mean_open_time", "mean open time", format_duration),
            ("mean_openings", "openings a burst", "{:.4g}".format),
        )
    ]
    caption = (
        "The first two columns allow for the dead time and the critical time, and should agree. A column is "
        "empty if no bursts were cut, or the model has no shut state long enough to end one."
    )
    yield table_section("Bursts", ("", "file", "model, as seen", "model, ideal"), rows, caption)


def _charts(findings: Findings) -> Iterator[str]:
    if findings.quantiles is not None:
        caption = "Each wait, rescaled by the model. Points above the line are waits longer than it expects."
        yield chart_section("Quantiles of the residuals", caption, charts.quantile_chart(findings.quantiles))
    if findings.autocorrelation is not None:
        what = "count" if findings.form == "counts" else "dwell" if findings.model.labels else "gap"
        caption = f"How much a {what} says about the one so many places later."
        if findings.model.labels:
            caption += " It zigzags where long and short states take turns."
        yield chart_section(
            "Autocorrelation", caption, charts.autocorrelation_chart(findings.autocorrelation)
        )
    if findings.dispersion is not None:
        caption = "Burstiness by time scale. A Poisson process has 1 at every scale."
        yield chart_section("Index of dispersion", caption, charts.dispersion_chart(findings.dispersion))
    if findings.timeline is not None:
        yield _timeline_section(findings.model, findings.timeline)


def _timeline_section(model: Model, timeline: Timeline) -> str:
    names, caption = (
        _state_names(model, "state "),
        (
            "The observed rate, and each state's chance given the past, averaged over each slice of time. "
            "Breaks are cut out."
        ),
    )
    if timeline.decoded is not None:
        caption += " The band between them has the state that fills most of each slice, given the whole file."
    if branches := branches_in(model):
        names = [f"branch {number}" for number in range(len(branches))]
        members = np.array([np.isin(range(len(model.generator)), branch.states) for branch in branches])
        decoded = None if timeline.decoded is None else members @ timeline.decoded
        timeline = timeline._replace(probabilities=members @ timeline.probabilities, decoded=decoded)
    key = colour_key(zip(names, cycle(charts.STATE_COLOURS)))
    return chart_section("Likely state over time", caption, charts.timeline_chart(timeline), "wide", key)


def _state_names(model: Model, prefix: str = "") -> list[str]:
    names = list(model.names or (f"{prefix}{state}" for state in range(len(model.generator))))
    if model.states:
        return [f"{name} (“{label}”)" for name, label in zip(names, model.states, strict=True)]
    return names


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
        "" if open_probability is None else table(("open probability", format_value(open_probability, 4)), ())
    )
    constants = table(("dwells in", "mean", "time constant", "area"), rows)
    yield f"<section><h2>Time constants</h2>{heading}{constants}<p>{caption}</p></section>"


def _time_constant_rows(name: str, distribution: Document) -> list[tuple[str, ...]]:
    terms = [
        (format_duration(term["time_constant"]), f"{term['area']:.4g}")
        for term in distribution["components"] or ()
    ]
    first, *rest = terms or [("no sum of exponentials", "")]
    return [(name, format_duration(distribution["mean"]), *first), *(("", "", *term) for term in rest)]


def _rates_section(findings: Findings) -> str:
    if branches := branches_in(findings.model):
        return table_section("Branches", HEADINGS, branch_rows(branches), EXPLANATION)
    model, rows, states = findings.model, [], _state_names(findings.model)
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
    return table_section("Rates", ("jump between states", "per second", "standard error"), rows, caption)
