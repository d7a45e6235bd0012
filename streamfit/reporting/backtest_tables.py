"""A backtest's figures as rows of text, for the terminal and the page alike."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration


class Table(NamedTuple):
    key: str  # of its part of the backtest
    title: str
    rows: list[tuple[str, str, str]]  # the figure's name, the model's value and the file's


def backtest_tables(backtest: Document) -> Iterator[Table]:
    if part := backtest.get("queue"):
        rows = [
            _row(part, "utilisation", _share, "utilisation"),
            _row(part, "share that waits", _share, "probability_of_waiting"),
            _row(part, "mean wait", _time, "mean_wait"),
        ]
        for level in part["file"]["wait_quantiles"]:
            rows.append(_row(part, f"{_share(float(level))} within", _time, "wait_quantiles", level))
        if "probability_over_target" in part["file"]:
            rows.append(_row(part, "share over the target", _share, "probability_over_target"))
        yield Table("queue", f"Waits at {pool_text(part)}", rows)
    if (part := backtest.get("capacity")) and (known := part["model"] or part["file"]):
        rows = [_row(part, "servers", "{:,}".format, "servers")] if "servers" in known else []
        rows.append(_row(part, "services a second", "{:,.5g}".format, "service_rate"))
        rows.append(_row(part, "utilisation", _share, "utilisation"))
        allowed = _share(known["wait_probability"])
        if part["late"] is not None:
            rows.append(("late at the model's capacity", f"at most {allowed}", _share(part["late"])))
        yield Table("capacity", f"Capacity for {allowed} of waits over {_time(known['wait_target'])}", rows)


def pool_text(queue: Document) -> str:
    rate, servers = f"{queue['service_rate']:.5g} services a second", queue.get("servers", 1)
    return rate if servers == 1 else f"{servers:,} servers, each of {rate}"


def _row(part: Document, name: str, text: Callable[[float], str], *path: str) -> tuple[str, str, str]:
    model, file = part["model"], part["file"]
    for key in path:
        model, file = model and model[key], file and file[key]
    return name, "unknown" if model is None else text(model), "unknown" if file is None else text(file)


def _share(share: float) -> str:
    return f"{100 * share:.3g}%"


def _time(seconds: float) -> str:
    return format_duration(seconds) if seconds > 0 else "0"
