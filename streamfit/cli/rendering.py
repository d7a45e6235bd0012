"""Readable forms of the JSON documents: models, fits, scores and updates."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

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
    for titles, source in ((_SCORE_TITLES, document), (_SUMMARY_TITLES, document.get("summary", {}))):
        for key, title in titles.items():
            if key in source and (key != "dead_time" or source[key]):
                figures.add_row(Text(title), Text(format_value(source[key])))
    return Group(*parts, figures)


def render_model(model: Document, errors: Document | None = None) -> RenderableType:
    """A model's matrices, each rate beside its standard error where that is known."""
    size, states = len(model["generator"]), model.get("states")
    titles = [printable(name) for name in model.get("names") or map(str, range(size))]
    rows = [f"{titles[row]} ({printable(states[row])})" if states else str(row) for row in range(size)]
    names = ["generator"] if states else [name for name in model if name.startswith("D")]
    parts: list[RenderableType] = [
        Text(f"{model['kind']}, {size} hidden state{'s' * (size > 1)}; rates per second", "bold")
    ]
    for name in names:
        matrix_errors = (errors or {}).get(name) or [[None] * size] * size
        cells = [list(map(_rate_with_error, *pair)) for pair in zip(model[name], matrix_errors, strict=True)]
        parts.append((_matrix if size <= _MAX_MATRIX_WIDTH else _rate_list)(name, rows, cells))
    return Group(*parts)


def update_line(update: Document) -> str:
    fit = update["fit"]
    recent, baseline = fit["loglik_per_event"], fit["baseline_loglik_per_event"]
    gain = "unknown" if recent is None or baseline is None else f"{recent - baseline:+.4f}"
    return (
        f"{printable(update['stream'])}  {update['events']:>11,} events  {update['reason']:<9}  "
        f"rate {format_value(update['summary']['rate'], 4):>7}/s  gain per event {gain}"
    )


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
