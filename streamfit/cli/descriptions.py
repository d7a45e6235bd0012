"""Readable forms of what a model implies: its gaps, dwells and queue."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from streamfit.cli.terminal import show_notes
from streamfit.support.concentrations import format_concentration
from streamfit.support.durations import format_duration
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.support.arrays import Document

# A title, and its rows of (name, value).
_Section = tuple[str, Iterable[tuple[str, str]]]


def show_description(description: Mapping[str, Any]) -> None:
    _print([*_model_sections(description), *_channel_sections(description), *_queue_sections(description)])


def show_answers(summary: Mapping[str, Any]) -> None:
    """Print the queue and the capacity, if the summary has them."""
    if sections := list(_queue_sections(summary)):
        _print(sections)
    show_notes(reasons_in(summary))


def show_backtest(backtest: "Document | None") -> None:
    if backtest:
        show_backtest_figures(backtest)
        print(backtest["headline"], *backtest["reasons"], sep="\n")


def show_backtest_figures(backtest: "Document | None") -> None:
    from streamfit.reporting.backtest_tables import backtest_tables

    sections = [
        (
            f"Backtest: {table.title[0].lower()}{table.title[1:]}",
            [(name, f"{model:<14} {file}") for name, model, file in [("", "model", "file"), *table.rows]],
        )
        for table in backtest_tables(backtest or {})
    ]
    if sections:
        print()
        _print(sections)
        print()


def reasons_in(summary: Mapping[str, Any]) -> list[str]:
    """Why the queue or the capacity could not be given, where it was asked for."""
    return [summary[key] for key in ("queue_reason", "capacity_reason") if key in summary]


def _print(sections: Iterable[_Section]) -> None:
    blocks = [[title, *(f"  {name:<32} {value}" for name, value in rows)] for title, rows in sections]
    print("\n\n".join("\n".join(block) for block in blocks))


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.5g}"


def _time(seconds: float) -> str:
    return format_duration(seconds) if seconds > 0 else "0"


def _quantile_rows(quantiles: Mapping[str, float]) -> list[tuple[str, str]]:
    return [(f"{float(level) * 100:g}% within", _time(time)) for level, time in quantiles.items()]


def _distribution_rows(distribution: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "mean", _time(distribution["mean"])
    yield "squared coefficient of variation", _number(distribution["scv"])
    yield from _quantile_rows(distribution["quantiles"])
    yield from _time_constant_rows(distribution)


def _time_constant_rows(distribution: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for term in distribution["components"] or ():
        yield f"time constant {_time(term['time_constant'])}", f"area {_number(term['area'])}"


def _model_sections(description: Mapping[str, Any]) -> Iterator[_Section]:
    overall = [("events a second", _number(description["rate"]))]
    if description.get("open_probability") is not None:
        overall.append(("open probability", _number(description["open_probability"])))
    yield f"Model: {description['kind']}", overall
    for label, distribution in description.get("dwells", {}).items():
        yield (
            f"Dwells in {printable(label)}",
            [("occupancy", _number(description["occupancy"][label])), *_distribution_rows(distribution)],
        )
        if apparent := distribution.get("apparent"):
            yield (
                f"Apparent dwells in {printable(label)}, at a dead time of {_time(description['dead_time'])}",
                [("mean", _time(apparent["mean"])), *_time_constant_rows(apparent)],
            )
    qualifier = ", with no dwell missed" if "dead_time" in description else ""
    if "dwells" not in description:
        yield "Gaps", _distribution_rows(description["gap"])
    yield (
        f"Autocorrelation{qualifier}",
        [(f"lag {row['lag']}", _number(row["value"])) for row in description["autocorrelation"]],
    )
    scales = [(f"over {_time(row['window'])}", _number(row["value"])) for row in description["dispersion"]]
    scales.append(("in the limit", _number(description["index_of_dispersion"])))
    yield f"Index of dispersion (1 for Poisson){qualifier}", scales


def _channel_sections(description: Mapping[str, Any]) -> Iterator[_Section]:
    if bursts := description.get("bursts"):
        rows = [
            (key.replace("_", " "), _time(bursts[key]))
            for key in ("mean_length", "mean_open_time", "mean_gap")
        ]
        rows += [("openings a burst", _number(bursts["mean_openings"])), *_time_constant_rows(bursts)]
        yield f"Bursts, ended by {printable(', '.join(bursts['ended_by']))}, with no dwell missed", rows
    if response := description.get("dose_response"):
        yield (
            "Dose-response, with no dwell missed",
            [
                ("EC50", format_concentration(response["ec50"])),
                ("maximum open probability", _number(response["maximum"])),
                ("Hill slope", _number(response["hill_slope"])),
            ],
        )


def _queue_sections(description: Mapping[str, Any]) -> Iterator[_Section]:
    from streamfit.reporting.backtest_tables import pool_text

    if queue := description.get("queue"):
        unitless = ("utilisation", "caudal_characteristic", "mean_length", "probability_of_waiting")
        rows = [(key.replace("_", " "), _number(queue[key])) for key in unitless]
        rows += [("mean wait", _time(queue["mean_wait"])), *_quantile_rows(queue["wait_quantiles"])]
        rows += [
            (f"P(wait > {_time(row['wait'])})", _number(row["probability"])) for row in queue["wait_tail"]
        ]
        if "probability_over_target" in queue:
            rows.append(("P(wait > target)", _number(queue["probability_over_target"])))
        yield f"Queue at {pool_text(queue)}", rows + _method_rows(queue)
    if capacity := description.get("capacity"):
        keys = [key for key in ("servers", "service_rate", "utilisation") if capacity.get(key) is not None]
        yield (
            f"Capacity for P(wait > {_time(capacity['wait_target'])}) under {capacity['wait_probability']:g}",
            [(key.replace("_", " "), _number(capacity[key])) for key in keys] + _method_rows(capacity),
        )


def _method_rows(answer: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [("method", printable(answer["method"]))] if "method" in answer else []
