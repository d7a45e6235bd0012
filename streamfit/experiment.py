"""Several records of one mechanism, fitted or scored together."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamfit.analysis.moments import summarise
from streamfit.batch import score_with_record
from streamfit.estimation.diagnostics.information import LARGEST_LOG_ERROR, notes_on_open_rates
from streamfit.estimation.joint import JointEstimate, JointSearch
from streamfit.events.record import Events, bursts_of
from streamfit.model.mechanism import Mechanism
from streamfit.results import FitResult, ScoreResult
from streamfit.support.arrays import Document, Floats, finite_or_none
from streamfit.support.concentrations import parse_concentration
from streamfit.support.errors import InputError

RECORD_SETTINGS = (
    "concentration", "dead_time", "critical_time", "burst_vectors", "shut_state", "resolution", "last_dwell",
)  # fmt: skip


class Record(NamedTuple):
    name: str
    events: Events
    concentration: float | None
    clock: Document

    def score(self, mechanism: Mechanism, **overrides: str) -> tuple[ScoreResult, Events]:
        try:
            model = mechanism.at(self.concentration)
            return score_with_record(model, self.events, None, **self.clock | overrides)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None


class Experiment:
    """A scheme, and records of it that each have their own concentration and settings.

    Args:
        scheme: A scheme as its TOML parses, or the `scheme` of an earlier fit.
        records: For each, its `events` and any of `name`, `concentration`, `dead_time`, `critical_time`,
            `burst_vectors`, `shut_state`, `resolution` and `last_dwell`.

    >>> from streamfit import Experiment, Model, simulate
    >>> rates = {"O -> C": 800, "C -> O": {"rate": 2e7, "per_molar": True}}
    >>> events = simulate(Model.bivariate([[-1000, 1000], [100, -100]], ["1", "0"]), 20_000)
    >>> records = [{"events": events, "concentration": "10uM"}]
    >>> fit = Experiment({"states": {"O": "1", "C": "0"}, "rates": rates}, records).fit()
    >>> f"{fit['rates']['C -> O']:.0e}"
    '1e+07'
    """

    def __init__(self, scheme: Mapping[str, Any], records: Sequence[Mapping[str, Any]]) -> None:
        if not records:
            raise InputError("an experiment needs at least one record")
        self._mechanism = Mechanism(scheme)
        self._records = [self._checked(record, place) for place, record in enumerate(records, 1)]

    def score(self) -> Document:
        """The scheme's log-likelihood on all the records, as `streamfit score --json` prints it."""
        scores = [record.score(self._mechanism)[0] for record in self._records]
        return ScoreResult(**self._totals(scores)).to_document() | self._details(self._mechanism, scores)

    def fit(self, executor: Executor | None = None) -> Document:
        """The maximum-likelihood rates, as `streamfit fit --json` prints them.

        Args:
            executor: Threads that evaluate the records side by side, which does not change the result.
        """
        cleaned = [record.score(self._mechanism)[1] for record in self._records]
        concentrations = [record.concentration for record in self._records]
        found = JointSearch(list(zip(cleaned, concentrations, strict=True)), executor).best(self._mechanism)
        mechanism, scores = found.mechanism, []
        for record, fitted in zip(self._records, cleaned, strict=True):
            score, scored = record.score(mechanism)
            if bursts_of(scored) != bursts_of(fitted):  # `auto` chose by the start, and that choice stands
                score = record.score(mechanism, burst_vectors="chs" if bursts_of(fitted) else "equilibrium")[
                    0
                ]
            scores.append(score)
        totals, model = self._totals(scores), mechanism.at(concentrations[0])
        errors, notes = _rate_errors(found)
        result = FitResult(
            **totals,
            model=model,
            standard_errors={"generator": _generator_errors(found, errors, model.generator)},
            summary=summarise(model),
            method="em",
            iterations=found.iterations,
            stop_reason="converged" if found.converged else "iteration_limit",
            parameters=found.parameters,
            bic=found.parameters * math.log(totals["events"]) - 2 * totals["loglik"],
        )
        return (
            replace(result, notes=(*result.notes, *notes)).to_document()
            | self._details(mechanism, scores)
            | {"rate_errors": errors, "concentration": concentrations[0], "scheme": mechanism.to_document()}
        )

    def _checked(self, record: Mapping[str, Any], place: int) -> Record:
        clock = dict(record)
        name, events = str(clock.pop("name", f"record {place}")), clock.pop("events", None)
        for key in clock.keys() - set(RECORD_SETTINGS):
            raise InputError(f"{name} has the key {key!r}; its settings are {', '.join(RECORD_SETTINGS)}")
        if not isinstance(events, Events) or events.form != "times":
            raise InputError(f"{name} needs events that are dwells")
        if (concentration := clock.pop("concentration", None)) is None and self._mechanism.per_molar.any():
            raise InputError(f"the scheme has rates per molar, so {name} needs a concentration")
        return Record(
            name, events, None if concentration is None else parse_concentration(concentration), clock
        )

    def _totals(self, scores: list[ScoreResult]) -> Document:
        summed = ("loglik", "events", "baseline_loglik", "breaks", "segments")
        totals: Document = {key: sum(getattr(score, key) for score in scores) for key in summed}
        for key in ("dead_time", "resolution"):
            values = {getattr(score, key) for score in scores}
            totals[key] = values.pop() if len(values) == 1 else None
        named = zip(self._records, scores, strict=True)
        return totals | {
            "loglik_per_event": totals["loglik"] / totals["events"],
            "gain_per_event": (totals["loglik"] - totals["baseline_loglik"]) / totals["events"],
            "ks_distance": None,  # each record has its own
            "notes": tuple(f"{record.name}: {note}" for record, score in named for note in score.notes),
        }

    def _details(self, mechanism: Mechanism, scores: list[ScoreResult]) -> Document:
        records = [
            {"name": record.name, "concentration": record.concentration} | score.to_document()
            for record, score in zip(self._records, scores, strict=True)
        ]
        per_molar = [text for text, jump in mechanism.jumps.items() if mechanism.per_molar[jump]]
        return {"records": records, "rates": mechanism.rates, "per_molar": per_molar}


def parts_of(experiment: Experiment) -> tuple[Mechanism, list[Record]]:
    return experiment._mechanism, experiment._records


def _rate_errors(found: JointEstimate) -> tuple[dict[str, float | None], list[str]]:
    """Each rate's standard error, and notes on those that have none."""
    spread, jumps = np.linalg.norm(found.factor, axis=2), found.mechanism.jumps
    left_open = [text for text, jump in jumps.items() if not spread[jump] < LARGEST_LOG_ERROR]
    errors = {
        text: None if text in left_open or text in found.held else rate * float(spread[jumps[text]])
        for text, rate in found.mechanism.rates.items()
    }
    notes = [
        f"{text} ends at its limit of {rate:g}; the other errors take it as fixed"
        for text, rate in found.held.items()
    ]
    notes += notes_on_open_rates(left_open)
    if not found.converged:
        notes.append("the fit stopped at its iteration limit; name its JSON as the scheme to go on")
    return errors, notes


def _generator_errors(found: JointEstimate, errors: Mapping[str, float | None], generator: Floats) -> Any:
    entries = found.factor * generator[:, :, None]
    for text, jump in found.mechanism.jumps.items():
        entries[jump] *= math.nan if errors[text] is None else 1.0
    entries[np.diag_indices(len(entries))] = entries.sum(axis=1)
    return finite_or_none(np.linalg.norm(entries, axis=2))
