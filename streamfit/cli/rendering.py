"""Readable forms of the JSON documents: models, fits, scores and updates."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from streamfit.support.concentrations import format_concentration
from streamfit.support.text import format_standard_error, format_value, printable

Document = Mapping[str, Any]

_SCORE_TITLES = {
    "events": "events",
    "segments": "segments",
    "dead_time": "corrected for a dead time of (s)",
    "loglik": "log-likelihood",
    "loglik_per_event": "  per event",
    "gain_per_event": "  gain per event over no hidden states",
    "ks_distance": "KS distance",
    "bic": "BIC",
    "iterations": "iterations",
    "stop_reason": "stop reason",
}
_SUMMARY_TITLES = {
    "rate": "events a second",
    "observed_rate": "events a second in the record",
    "scv": "squared coefficient of variation",
    "lag1_autocorrelation": "lag-1 autocorrelation",
    "index_of_dispersion": "index of dispersion",
    "occupancy": "occupancy",
    "mean_dwell": "mean dwell (s)",
}
# A wider matrix does not fit a terminal, so its rates are listed one a row.
_MAX_MATRIX_WIDTH = 4


def render_result(document: Document) -> RenderableType:
    """A fit or a score."""
    parts: list[RenderableType] = []
    if document.get("orders"):
        orders = _table("phases", "log-likelihood", "parameters", "BIC")
        for order in document["orders"]:
            orders.add_row(*(Text(format_value(value, 8)) for value in order.values()))
        parts.append(orders)
    if "model" in document:
        parts.append(render_model(document["model"], document["standard_errors"]))
    figures = Table.grid(padding=(0, 3))
    summary = {**document.get("summary", {}), "observed_rate": document.get("observed_rate")}
    for titles, source in ((_SCORE_TITLES, document), (_SUMMARY_TITLES, summary)):
        for key, title in titles.items():
            if key in source and (key not in ("dead_time", "observed_rate") or source[key]):
                figures.add_row(Text(title), Text(format_value(source[key])))
    return Group(*parts, figures)


def render_experiment(document: Document) -> RenderableType:
    """The fit or score of several records."""
    rates, records = _table("transition", "rate", "unit"), _table("record", "at", "events", "log-likelihood")
    for text, rate in document["rates"].items():
        value = _rate_with_error(rate, error := document.get("rate_errors", {}).get(text, 0))
        unit = "/M/s" if text in document["per_molar"] else "/s"
        rates.add_row(Text(printable(text)), Text(value + " (see notes)" * (error is None)), Text(unit))
    for record in document["records"]:
        molar = format_concentration(record["concentration"]) if record["concentration"] else ""
        figures = format_value(record["events"]), f"{record['loglik']:.2f}"
        records.add_row(*map(Text, (printable(record["name"]), molar, *figures)))
    totals = {key: value for key, value in document.items() if key not in ("model", "summary", "ks_distance")}
    return Group(rates, records, render_result(totals))


def render_model(model: Document, errors: Document | None = None) -> RenderableType:
    """A model's matrices, each rate beside its standard error where that is known."""
    size, states = len(model["generator"]), model.get("states")
    titles = [printable(name) for name in model.get("names") or map(str, range(size))]
    rows = [f"{titles[row]} ({printable(states[row])})" if states else str(row) for row in range(size)]
    names = ["generator"] if states else [name for name in model if name.startswith("D")]
    parts: list[RenderableType] = [
        Text(f"{model['kind']}, {size} hidden state{'s' * (size > 1)}; rates per second", "bold")
    ]
    if branches := size > _MAX_MATRIX_WIDTH and render_branches(model):
        return Group(*parts, branches)
    for name in names:
        matrix_errors = (errors or {}).get(name) or [[None] * size] * size
        cells = [list(map(_rate_with_error, *pair)) for pair in zip(model[name], matrix_errors, strict=True)]
        parts.append((_matrix if size <= _MAX_MATRIX_WIDTH else _rate_list)(name, rows, cells))
    return Group(*parts)


def render_branches(model: Document) -> RenderableType | None:
    """A row for each branch, if the model is a large one of branches."""
    # Imported here, so that `watch` starts without the numerical code.
    from streamfit.model.chain import Model
    from streamfit.reporting.branches import EXPLANATION, HEADINGS, branch_rows, branches_in

    table = _table(*HEADINGS)
    for row in branch_rows(branches_in(Model.from_document(model))):
        table.add_row(*map(Text, row))
    return Group(table, Text(f"{EXPLANATION}\n")) if table.rows else None


class UpdateLines:
    """Updates as text. A stream's suggestion is shown when it appears, and not again while it lasts."""

    def __init__(self) -> None:
        self._advised: set[str] = set()

    def text(self, update: Document) -> str:
        stream, text = update["stream"], update_line(update)
        if not (suggestion := update["fit"].get("suggestion")):
            self._advised.discard(stream)
        elif stream not in self._advised:
            self._advised.add(stream)
            text += f"\n{printable(stream)}  suggestion: {printable(suggestion)}"
        return text


def update_line(update: Document) -> str:
    summary, outlook = update["summary"], update.get("outlook")
    parts = [
        printable(update["stream"]),
        f"{update['events']:>11,} events",
        f"{update['reason']:<9}",
        f"rate {_figure(summary['rate']):>7}/s",
        _forecast_text(outlook) if outlook else _gain_text(update["fit"]),
    ]
    if "capacity" in summary:
        parts.append(_advice_text(summary))
    if outlook and outlook["incident"]:
        parts.append(f"INCIDENT: {incident_text(outlook['incident'], update['time'])}")
    return "  ".join(filter(None, parts))


def forecast_range(outlook: Document) -> str:
    """The range that should hold the rate four times in five."""
    quantiles = outlook.get("quantiles") or {}
    if quantiles.get("0.1") is None:
        return "unknown"
    return f"{_figure(quantiles['0.1'])} to {_figure(quantiles['0.9'])}"


def incident_text(incident: Document, now: float) -> str:
    """Its kind, size and age, at the event time `now`."""
    age = f"for {_figure(now - incident['since'])} s"
    if incident["kind"] == "pattern":
        return f"new pattern, {'burstier' if incident['size'] > 1 else 'more regular'} than usual, {age}"
    return (
        f"{printable(incident['kind'])} to {format_value(incident['size'], 2)} times "
        f"the usual {_figure(incident['usual_rate'])}/s, {age}"
    )


def _forecast_text(outlook: Document) -> str:
    ahead = f"next {outlook['horizon']:g} s"
    if outlook.get("rate") is None:
        return f"{ahead} unknown"
    return f"{ahead} {_figure(outlook['rate'])}/s (80%: {forecast_range(outlook)})"


def _gain_text(fit: Document) -> str:
    recent, baseline = fit["loglik_per_event"], fit["baseline_loglik_per_event"]
    return "gain per event " + (
        "unknown" if recent is None or baseline is None else f"{recent - baseline:+.4f}"
    )


def _advice_text(summary: Document) -> str:
    if not (capacity := summary["capacity"]):
        return "no advice" if summary.get("capacity_reason") else ""
    servers, advice = capacity.get("servers", 1), f"{_figure(capacity['service_rate'])}/s"
    if "model_servers" in capacity or "service_time" in capacity:
        advice = f"{servers:,} server{'s' * (servers > 1)}"
    elif servers > 1:
        advice += f" for each of {servers:,} servers"
    late = capacity.get("observed_over_target")
    notes = ["unchecked" if late is None else f"{late:.2%} late so far"]
    if "assumes" in capacity:
        notes.append("if the counts hide no bursts")
    if "shortfall" in capacity:
        notes.append(f"NOT ENOUGH: {printable(capacity['shortfall'])}")
    return f"advice {advice} ({', '.join(notes)})"


def _figure(value: float | None) -> str:
    """Three digits, or all those before the point."""
    return f"{value:,.0f}" if value is not None and value >= 100 else format_value(value, 3)


def _rate_with_error(rate: float, error: float | None) -> str:
    return format_value(rate, 5) + (f" {format_standard_error(error)}" if error else "")


def _matrix(name: str, rows: list[str], cells: list[list[str]]) -> Table:
    table = _table(name, *(f"to {row}" for row in rows))
    for row, rates in zip(rows, cells, strict=True):
        table.add_row(Text(f"from {row}"), *map(Text, rates))
    return table


def _rate_list(name: str, rows: list[str], cells: list[list[str]]) -> Table:
    table = _table(f"{name} from", "to", "rate")
    for source, rates in zip(rows, cells, strict=True):
        for target, rate in zip(rows, rates, strict=True):
            if rate != "0":
                table.add_row(Text(source), Text(target), Text(rate))
    return table


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(Text(heading), justify="right", overflow="fold")
    return table
