"""Fitting a model to a whole record."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamfit.analysis.moments import summarise
from streamfit.analysis.question import whole_question
from streamfit.analysis.queues.backtest import backtest
from streamfit.batch.records import aligned_record, arrivals_to_queue, cleaned_record
from streamfit.batch.scoring import score_fields
from streamfit.clock.whole_records import record_of_times
from streamfit.estimation.batch.mixture import mixture_estimate
from streamfit.estimation.batch.sampled import sampled_estimate
from streamfit.estimation.batch.search import Order, Search
from streamfit.estimation.batch.simple import simple_estimate
from streamfit.estimation.batch.starts import moved_to_levels, starting_points
from streamfit.estimation.diagnostics.information import (
    notes_on_open_rates,
    open_rates,
    relative_information,
    standard_errors,
)
from streamfit.estimation.families import check_kind, check_phases, choose_family
from streamfit.estimation.matching import fastest_first
from streamfit.estimation.multiscale.estimate import MultiscaleEstimate, check_multiscale, multiscale_estimate
from streamfit.estimation.multiscale.forward import forward_pass
from streamfit.estimation.shapes.clock_grid import off_grid
from streamfit.estimation.shapes.erlang import fit_branches
from streamfit.estimation.shapes.selection import Shape, fit_best_shape
from streamfit.estimation.shapes.suggestion import MOST_GAPS, suggestion_for
from streamfit.events.operations import between, marking_of, noting
from streamfit.events.record import Events, bursts_of, is_in_sweeps
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.chain import Model, model_in
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.model.kinds import AUTO, default_kind
from streamfit.model.phases import Phases, parse_phases
from streamfit.results import FitResult
from streamfit.support.arrays import Document, Floats
from streamfit.support.errors import InputError
from streamfit.tracking.bursts import doubts_of_bursts, with_burst_vectors
from streamfit.tracking.settings import TrackerSettings, most_phases

# The most passes for Erlang branches on the whole record, and the gain a gap at which they have converged.
_BRANCH_EFFORT = 500, 1e-6
_DIRECT_METHODS = {"simple": simple_estimate, "mixture": mixture_estimate}


def fit(
    events: Events | ArrayLike,
    *,
    kind: str | None = None,
    phases: Phases | None = None,
    init: Model | None = None,
    seed: int = TrackerSettings.seed,
    method: str = "em",
    max_phases: int = TrackerSettings.max_phases,
    min_gain: float | None = None,
    resolution: float | str = TrackerSettings.resolution,
    max_gap: float | str = TrackerSettings.max_gap,
    dead_time: float | str | None = TrackerSettings.dead_time,
    critical_time: float | str = TrackerSettings.critical_time,
    shut_state: str = TrackerSettings.shut_state,
    burst_vectors: str = TrackerSettings.burst_vectors,
    last_dwell: str = TrackerSettings.last_dwell,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
    service_rate: float | None = None,
    wait_target: float | str | None = None,
    wait_probability: float = TrackerSettings.wait_probability,
    servers: int | None = None,
    service_time: float | str | None = None,
    service_scv: float = TrackerSettings.service_scv,
) -> FitResult:
    """The maximum-likelihood model of a record (or of an array of times), by EM from several starts.

    Args:
        events: The record, or event times in seconds.
        kind: mmpp, map, bmap, bivariate or mmmp. By default the record's marks decide. "auto" chooses
            the kind and size of model that best predict gaps which it was not fitted to.
        phases: Hidden phases: 2 by default, a number, one for each label, or "auto" to choose by BIC.
        init: A model to start from, whose order and zeros are kept.
        seed: Of the starting points.
        method: "em"; the lighter "simple" and "mixture"; or "multiscale", which fits the record's queues and
            bursts in place of its likelihood, and takes neither `phases` nor `init`.
        max_phases: The most that phases "auto" may choose. If given, it also limits the kind "auto" and the
            method "multiscale", which otherwise have 32.
        min_gain: With "auto", stop when a phase gains less log-likelihood than this an event.
        resolution, max_gap, dead_time, critical_time, shut_state, burst_vectors, last_dwell: As in
            `TrackerSettings`.
        service_rate, wait_target, wait_probability, servers, service_time, service_scv: A queue, as in
            `TrackerSettings`. The result's `backtest` then has the record's own waits beside the model's.
        executor: Runs starts side by side, which does not change the result.
        progress: Is told the share of the work done.

    >>> from streamfit import simulate
    >>> fit(simulate(Model.mmpp([[-10, 10], [1, -1]], [100, 10]), 5000)).stop_reason
    'converged'
    """
    question = whole_question(
        service_rate=service_rate,
        wait_target=wait_target,
        wait_probability=wait_probability,
        servers=servers,
        service_time=service_time,
        service_scv=service_scv,
    )
    record = events if isinstance(events, Events) else record_of_times(events)
    init = None if init is None else model_in(init)
    chosen_kind = check_kind(kind, init) or default_kind(marking_of(record))
    order = parse_phases(TrackerSettings.phases if phases is None else phases)
    if kind == AUTO and (phases not in (None, "auto") or method != "em" or min_gain is not None):
        raise InputError(
            "kind auto takes the method em, and chooses the phases itself; max_phases limits them"
        )
    order = "auto" if kind == AUTO else order
    if init is not None and phases is not None:
        check_phases(phases, init)
    if method == "multiscale" and record.form == "times":
        check_multiscale(record, chosen_kind, phases, init)
    _check_method(method, record, order == "auto", min_gain)
    clock = TrackerSettings(
        seed=seed,
        max_phases=max_phases,
        resolution=resolution,
        max_gap=max_gap,
        dead_time=dead_time,
        critical_time=critical_time,
        shut_state=shut_state,
        burst_vectors=burst_vectors,
        last_dwell=last_dwell,
    )
    queued = arrivals_to_queue(record, chosen_kind, clock) if question else record
    record, tick = cleaned_record(record, chosen_kind, clock, fewest=2)
    if method == "multiscale":
        most, named = most_phases(clock), check_kind(kind, None)
        found = multiscale_estimate(record, named, most, clock.seed, progress or (lambda _: None))
        tested = question and backtest(found.model, queued, question, is_multiscale=True)
        return replace(_multiscale_result(found, record, tick), backtest=tested)
    seed, max_phases = clock.seed, clock.max_phases
    if init is None:
        family = choose_family(record, chosen_kind, 1 if order == "auto" else order, isinstance(order, dict))
    else:
        family = Family(init)
    record = with_burst_vectors(record, clock, init)
    aligned = aligned_record(family, record, init)
    search = Search(aligned, likelihood_of, seed, executor, progress or (lambda _: None))
    table: list[Order] = []
    shapes: list[Shape] = []
    if kind == AUTO and chosen_kind.marking == "none":
        best, shapes = fit_best_shape(aligned, most_phases(clock), seed)
        family, rates, iterations, converged = _finished(best, search, most_phases(clock))
    elif method == "em" and record.form != "samples":
        if init is not None:
            start = family.rates_of(init)
            run = search.from_starts(family, [start, *moved_to_levels(family, start, aligned)])
        elif order == "auto":
            run, table = search.best_order(family, max_phases, min_gain)
        else:
            run = search.best(family)
        family, rates = run.likelihood.family, run.rates
        iterations, converged = run.iterations, run.stop_reason == "converged"
    else:
        if is_in_sweeps(record):
            raise InputError("sweeps need the method em; --last-dwell whole ignores their cut-off dwells")
        if family.solution is not None:
            raise InputError("a scheme's constraints need dwells and the method em")
        start = next(starting_points(family, aligned, np.random.default_rng(seed)))
        start = start if init is None else family.rates_of(init)
        if record.form == "samples":
            rates, _, iterations, converged, notes = sampled_estimate(family, aligned, start)
            method, record = "baum", noting(record, *notes)
        else:
            rates, iterations, converged = _DIRECT_METHODS[method](family, aligned, start)
    if not converged:
        record = noting(record, "the fit stopped at its iteration limit; fit again with --init to go on")
    rates = rates if init is not None or isinstance(family, ErlangFamily) else fastest_first(family, rates)
    record = noting(record, *doubts_of_bursts(family.model(rates), record, clock))
    scores, parameters = score_fields(family, rates, aligned, record, tick), identification(family).parameters
    # The baseline pays nothing for the ends of bursts, so it is no measure of a likelihood that does.
    is_comparable = init is not None and max(family.phases) > 1 and not bursts_of(record)
    if is_comparable and scores["loglik"] < scores["baseline_loglik"] + 1:
        scores["notes"] += (
            "the fit is no better than no hidden states; the start may be at fault, so try another",
        )
    errors = _errors(
        family, rates, aligned if method == "em" and not isinstance(family, ErlangFamily) else None
    )
    if method == "em":
        scores["notes"] += notes_on_open_rates(open_rates(family, errors))
    if kind != AUTO and init is None and clock.resolution != "off":  # else ties may be the gain
        sample = between(aligned, max(len(aligned.gaps) // 2 - MOST_GAPS // 2, 0))
        sample = between(sample, 0, MOST_GAPS)
        if suggestion := suggestion_for(family, rates, sample, scores["ks_distance"], len(aligned)):
            scores["notes"] += (suggestion,)
    return FitResult(
        **scores,
        backtest=question and backtest(family.model(rates), queued, question),
        model=family.model(rates),
        standard_errors=errors,
        summary=summarise(family.model(rates)),
        method=method,
        iterations=iterations,
        stop_reason="converged" if converged else "iteration_limit",
        parameters=parameters,
        bic=parameters * math.log(len(aligned)) - 2 * scores["loglik"],
        orders=tuple(row._asdict() | {"phases": _phases_text(family, row.phases)} for row in table),
        shapes=tuple(map(_shape_row, shapes)),
    )


def _finished(best: Shape, search: Search, most: int) -> tuple[Family, Floats, int, bool]:
    """The chosen model fitted to the whole record, its iterations, and whether they converged."""
    if isinstance(best.family, ErlangFamily):
        family, rates, passes = fit_branches(
            off_grid(search.events, search.seed), best.family, best.rates, most, *_BRANCH_EFFORT
        )
        return family, rates, passes, passes < _BRANCH_EFFORT[0]
    run = search.from_starts(best.family, [best.rates])
    return best.family, run.rates, run.iterations, run.stop_reason == "converged"


def _shape_row(shape: Shape) -> Document:
    family = shape.family
    return {
        "kind": family.kind.name,
        "phases": len(family.classes),
        "branches": len(family.stages) if isinstance(family, ErlangFamily) else None,
        "parameters": identification(family).parameters,
        "held_out_loglik": shape.score,
    }


def _multiscale_result(found: MultiscaleEstimate, record: Events, tick: float | None) -> FitResult:
    family, record = Family(found.model), noting(record, *found.notes)
    rates = family.rates_of(found.model)
    scores = score_fields(family, rates, record, record, tick, forward_pass(found.model, record.gaps))
    return FitResult(
        **scores,
        model=found.model,
        standard_errors=_errors(family, rates, None),
        summary=summarise(found.model),
        method="multiscale",
        iterations=found.iterations,
        stop_reason="converged" if found.converged else "iteration_limit",
        parameters=found.parameters,
        bic=found.parameters * math.log(len(record)) - 2 * scores["loglik"],
    )


def _check_method(method: str, record: Events, automatic: bool, min_gain: float | None) -> None:
    if method not in ("em", "multiscale", *_DIRECT_METHODS):
        raise InputError(f"--method must be em, simple, mixture or multiscale, not {method!r}")
    if method != "em" and record.form != "times":
        raise InputError(f"the method {method} needs event times, not {record.form}")
    if automatic and (method != "em" or record.form == "samples"):
        raise InputError("phases auto needs the method em, and times, dwells or counts")
    if min_gain is not None and not (automatic and min_gain >= 0):
        raise InputError("min_gain must be 0 or more, and goes with phases auto")


def _phases_text(family: Family, phases: tuple[int, ...]) -> int | str:
    """An order as the `phases` option takes it."""
    return ",".join(map("{}={}".format, family.labels, phases)) if family.labels else phases[0]


def _errors(family: Family, rates: Floats, events: Events | None) -> Document:
    """Standard errors hold only at a maximum of the likelihood; without its `events` they are unknown."""
    if events is None:
        return standard_errors(family, rates, None, np.empty(0))
    likelihood = likelihood_of(family, events)
    statistics = likelihood.evaluate(rates)
    return standard_errors(
        family, rates, relative_information(likelihood, rates, statistics), statistics.jumps
    )
