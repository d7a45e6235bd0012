"""A model's answers about a queue, held against the record's own arrivals."""

from typing import Literal, NamedTuple

import numpy as np

from streamfit.analysis.question import Pool, Question
from streamfit.analysis.queues.answers import ModelQueue, attempt, capacity_figures, wait_figures
from streamfit.analysis.queues.sizing import NoAnswerError
from streamfit.analysis.queues.trace import MAX_CUSTOMERS, FluidTrace, SampledWaits, Trace, trace_of
from streamfit.events.record import Events
from streamfit.model.chain import Model
from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration
from streamfit.support.errors import InputError

Outcome = Literal["failed", "cautious", "unknown", "held"]

_WORST_FIRST: tuple[Outcome, ...] = ("failed", "cautious", "unknown", "held")
_HEADLINES = {
    "failed": "The model's answer about the queue would have failed on this file.",
    "cautious": "The model's answer about the queue is too cautious for this file.",
    "unknown": "This file cannot confirm the model's answer about the queue.",
    "held": "The model's answer about the queue holds on this file.",
}
# An answer is wrong when it is out by more than this factor. Chance gives less on a long record.
_TOLERATED_FACTOR = 1.5
# Waits that differ by less than this share of a service time are the same to a user.
_NEGLIGIBLE_WAIT = 0.01
# A share cannot be confirmed by a record in which it is fewer customers than this.
_FEWEST_LATE = 10
# Enough points for a smooth chart.
_CURVE_POINTS = 30


class _Finding(NamedTuple):
    outcome: Outcome
    text: str


def backtest(model: Model, record: Events, question: Question, *, is_multiscale: bool = False) -> Document:
    """The `backtest` document. The record has been through the clock stage."""
    try:
        trace = trace_of(record, question.service_scv)
    except NoAnswerError as error:
        raise InputError(str(error)) from None
    queue, parts, findings = ModelQueue(model, question), {}, []
    if pool := question.given_pool:
        parts["queue"] = _compare_waits(queue, trace, pool, question)
        findings.append(_judge_waits(parts["queue"], trace.customers, question))
    if question.wait_target is not None:
        parts["capacity"] = _compare_capacity(queue, trace, question)
        findings.append(_judge_capacity(parts["capacity"], trace.customers, question))
    outcome = min((finding.outcome for finding in findings), key=_WORST_FIRST.index)
    if outcome == "held" and record.form == "counts":
        outcome = "unknown"
    reasons = [finding.text for finding in findings]
    if outcome in ("failed", "cautious"):
        reasons.append(_advice(parts, question, can_refit=not is_multiscale and record.form == "times"))
    return {
        "outcome": outcome,
        "headline": _HEADLINES[outcome],
        "reasons": reasons + _caveats(record, trace),
        "customers": trace.customers,
        "service_scv": question.service_scv,
        **parts,
    }


def _compare_waits(queue: ModelQueue, trace: Trace, pool: Pool, question: Question) -> Document:
    waits = trace.waits(pool)
    return {
        **pool._asdict(),
        **attempt("model", lambda: queue.figures(pool)),
        "file": wait_figures(waits, pool, trace.rate, question.wait_target),
        "curve": _curve(queue, waits, pool),
    }


def _compare_capacity(queue: ModelQueue, trace: Trace, question: Question) -> Document:
    part = attempt("model", queue.capacity)
    part |= attempt("file", lambda: capacity_figures(trace.capacity(question), trace.rate, question))
    if not (advised := part["model"]):
        return part | {"late": None, "curve": []}
    if question.service_time is None:
        pool = Pool(question.servers or 1, advised["service_rate"])
    else:
        pool = Pool(advised["servers"], 1 / question.service_time)
    waits = trace.waits(pool)
    return part | {"late": waits.beyond(advised["wait_target"]), "curve": _curve(queue, waits, pool)}


def _curve(queue: ModelQueue, waits: SampledWaits, pool: Pool) -> list[Document]:
    """The share of longer waits in the file and in the model, over the range that either reaches."""
    expected = attempt("waits", lambda: queue.waits(pool)[0])["waits"]
    longest = max(float(waits.values.max()), expected.quantiles()["0.999"] if expected else 0.0)
    if not 0 < longest < np.inf:
        return []
    times = np.geomspace(min(0.1 / pool.total_rate, longest / 100), longest, _CURVE_POINTS).tolist()
    return [{"wait": t, "file": waits.beyond(t), "model": expected and expected.beyond(t)} for t in times]


def _judge_waits(part: Document, customers: int, question: Question) -> _Finding:
    model, file = part["model"], part["file"]
    if model is None:
        return _Finding("unknown", f"The model gives no waits: {part['model_reason']}.")
    slack = _NEGLIGIBLE_WAIT / part["service_rate"]
    means = file["mean_wait"], model["mean_wait"]
    tails = file["wait_quantiles"]["0.99"], model["wait_quantiles"]["0.99"]
    text = (
        f"The file's mean wait is {_time(means[0])}, and the model says {_time(means[1])}; "
        f"99% of its waits are within {_time(tails[0])}, and the model says {_time(tails[1])}."
    )
    failed = any(real > _TOLERATED_FACTOR * said + slack for real, said in (means, tails))
    if question.wait_target is not None:
        late, said = file["probability_over_target"], model["probability_over_target"]
        failed |= late > _TOLERATED_FACTOR * max(said, question.wait_probability)
        text += f" {_percent(late)} are over the target, and the model says {_percent(said)}."
    if file["utilisation"] >= 1:
        return _Finding("failed", f"{text} The file's arrivals come faster than they can be served.")
    if failed:
        return _Finding("failed", text)
    if customers * (1 - 0.99) < _FEWEST_LATE:
        return _Finding("unknown", f"{text} But {customers:,} arrivals are too few to show the long waits.")
    return _Finding("cautious" if means[1] > _TOLERATED_FACTOR * means[0] + slack else "held", text)


def _judge_capacity(part: Document, customers: int, question: Question) -> _Finding:
    model, file, allowed = part["model"], part["file"], question.wait_probability
    needed = f"The file needed {_size(file, question)}." if file else f"For the file, {part['file_reason']}."
    if model is None:
        return _Finding("unknown", f"The model gives no capacity: {part['model_reason']}. {needed}")
    text = (
        f"With the model's {_size(model, question)}, {_percent(part['late'])} of the file's waits are over "
        f"{_time(model['wait_target'])}, where {_percent(allowed)} are allowed. {needed}"
    )
    if part["late"] > _TOLERATED_FACTOR * allowed:
        return _Finding("failed", text)
    if customers * allowed < _FEWEST_LATE:
        return _Finding("unknown", f"{text} But {customers:,} arrivals are too few to show so small a share.")
    oversized = file and model["service_rate"] > _TOLERATED_FACTOR * file["service_rate"]
    return _Finding("cautious" if oversized else "held", text)


def _advice(parts: Document, question: Question, can_refit: bool) -> str:
    needed = parts.get("capacity", {}).get("file")
    own = f"figure of {_size(needed, question)}" if needed else "waits"
    refit = " A model from fit --method multiscale usually comes closer than one from the default method."
    return f"Plan with the file's own {own}.{refit if can_refit else ''}"


def _caveats(record: Events, trace: Trace) -> list[str]:
    caveats = []
    if record.form == "counts":
        caveats.append(
            "Counts do not show when events came within an interval, so they were placed there at random. "
            f"Bursts shorter than {_time(float(np.nanmean(record.gaps)))} would make the real waits longer, "
            "and regular arrivals shorter; only event times can tell."
        )
    if breaks := len(record.gaps) - len(record):
        caveats.append(f"The queue starts empty after each break in observation; the file has {breaks:,}.")
    if isinstance(trace, FluidTrace):
        caveats.append("So many arrivals were put through the queue as a flow, and not one by one.")
    elif trace.customers == MAX_CUSTOMERS:
        caveats.append(f"Only the first {MAX_CUSTOMERS:,} arrivals were put through the queue.")
    return caveats


def _size(capacity: Document, question: Question) -> str:
    if question.asks_for_servers:
        return f"{capacity['servers']:,} server{'s' * (capacity['servers'] > 1)}"
    each = f" at each of {question.servers:,} servers" if (question.servers or 1) > 1 else ""
    return f"{capacity['service_rate']:,.5g} services a second{each}"


def _time(seconds: float) -> str:
    return format_duration(seconds) if seconds > 0 else "0"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
