"""A model's `queue` and `capacity`: exact where that is possible, and else simulated or approximate."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from streamfit.analysis.question import Pool, Question
from streamfit.analysis.queues.equilibrium import IMPRECISE, LIVE, THOROUGH, Equilibrium
from streamfit.analysis.queues.sizing import NoAnswerError
from streamfit.analysis.queues.trace import SampledWaits, Trace
from streamfit.analysis.simulation import simulate
from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Document

Waits = Survival | SampledWaits

# The waits at which `wait_tail` is given, in mean service times.
_TAIL_SERVICE_TIMES = (1, 10, 100, 1000)
# A simulation's length, and the most jumps of the chain that it may take: about a second's work.
_SIMULATED_CUSTOMERS, _MOST_JUMPS = 1_000_000, 30_000_000
# A simulation with a larger relative standard error has seen too few long waits. The approximation is
# used then, and is at its best there: in heavy traffic and long bursts.
_LARGEST_SIMULATION_ERROR = 0.1


def answer_questions(model: Model, question: Question, *, live: bool = False) -> Document:
    """`queue` given a pool, `capacity` given a target. Each is None, beside a reason, if unknown.

    Live answers go in every update, so they take smaller matrices and never simulate.
    """
    queue = ModelQueue(model, question, live)
    answers: Document = {}
    if pool := question.given_pool:
        answers |= attempt("queue", lambda: queue.figures(pool))
    if question.wait_target is not None:
        answers |= attempt("capacity", queue.capacity)
    return answers


def attempt(key: str, answer: Callable[[], object]) -> Document:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            return {key: answer()}
    except NoAnswerError as error:
        return {key: None, f"{key}_reason": str(error)}
    except (ArithmeticError, ValueError, RuntimeError):  # LinAlgError is a ValueError
        return {key: None, f"{key}_reason": IMPRECISE}


def wait_figures(wait: Waits, pool: Pool, rate: float, target: float | None) -> Document:
    times = [multiple / pool.service_rate for multiple in _TAIL_SERVICE_TIMES]
    figures = {
        "service_rate": pool.service_rate,
        "utilisation": rate / pool.total_rate,
        "mean_wait": wait.mean,
        "mean_length": rate * (wait.mean + 1 / pool.service_rate),
        "probability_of_waiting": wait.beyond(0.0),
        "wait_quantiles": wait.quantiles(),
        "wait_tail": [{"wait": time, "probability": wait.beyond(time)} for time in times],
    }
    return figures if target is None else figures | {"probability_over_target": wait.beyond(target)}


def capacity_figures(pool: Pool, rate: float, question: Question) -> Document:
    figures = {
        "service_rate": pool.total_rate if question.asks_for_servers else pool.service_rate,
        "utilisation": rate / pool.total_rate,
        "wait_target": question.wait_target,
        "wait_probability": question.wait_probability,
    }
    return figures | {"servers": pool.servers} if question.asks_for_servers else figures


class ModelQueue:
    """One model under one question. Its methods are called through `attempt`."""

    def __init__(self, model: Model, question: Question, live: bool = False) -> None:
        self._model, self._question, self._live = model, question, live

    def waits(self, pool: Pool) -> tuple[Waits, str, float]:
        """The waits, the method that gave them, and the caudal characteristic."""
        solved, caudal = self._equilibrium.waits(pool)
        if self._equilibrium.is_exact(pool):
            return solved, "exact", caudal
        if (
            self._trace
            and (simulated := self._trace.waits(pool)).relative_error() < _LARGEST_SIMULATION_ERROR
        ):
            return simulated, "simulation", caudal
        return solved, "approximation", caudal

    def figures(self, pool: Pool) -> Document:
        wait, method, caudal = self.waits(pool)
        figures = wait_figures(wait, pool, self._equilibrium.rate, self._question.wait_target)
        figures["caudal_characteristic"] = caudal
        if self._is_plain:
            return figures
        return figures | {
            "servers": pool.servers,
            "service_scv": self._question.service_scv,
            "method": method,
        }

    def capacity(self) -> Document:
        question = self._question
        pool = self._equilibrium.capacity(question)
        method = "exact" if self._equilibrium.is_exact(pool) else "approximation"
        if method != "exact" and self._trace:
            found = self._trace.capacity(question)
            # A pool may leave almost nobody late, so the simulation is judged at the allowed share.
            simulated = self._trace.waits(found)
            edge = float(np.quantile(simulated.values, 1 - question.wait_probability))
            if simulated.relative_error(edge) < _LARGEST_SIMULATION_ERROR:
                pool, method = found, "simulation"
        figures = capacity_figures(pool, self._equilibrium.rate, question)
        return figures if self._is_plain else figures | {"method": method}

    @property
    def _is_plain(self) -> bool:
        """Whether the question is of one exponential server, given by its rate."""
        question = self._question
        return question.servers is None and question.service_time is None and question.service_scv == 1

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        return Equilibrium(self._model, self._question.service_scv, LIVE if self._live else THOROUGH)

    @cached_property
    def _trace(self) -> Trace | None:
        if self._live:
            return None
        chain, rate = chain_of(self._model), self._equilibrium.rate
        batches = float(self._model.stationary @ chain.visible.sum(axis=1))
        jumps = float(self._model.stationary @ chain.rates.sum(axis=(0, 2)))
        if _SIMULATED_CUSTOMERS * jumps / rate > _MOST_JUMPS:
            return None
        record = simulate(self._model, round(_SIMULATED_CUSTOMERS * batches / rate))
        # Holding the simulation to the model's own rate removes much of its error.
        record.gaps[:] /= record.gaps.mean() * batches
        return Trace(record, self._question.service_scv)
