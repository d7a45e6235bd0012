"""The BMAP/M/1 queue that a model feeds: one server, first come first served, unlimited room.

The work in the system is a fluid queue (Asmussen 1995): it falls at rate 1 between arrivals, and a batch
lifts it through one exponential stage for each customer. A wait is then matrix-exponential.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import expm, schur
from scipy.optimize import brentq

from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Document, Floats
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

# Limits on phases times the largest batch, since the cost grows with its cube. The lower one is for answers
# that go in every update.
MAX_ORDER = 1024
MAX_LIVE_ORDER = 128
# The waits at which `wait_tail` is given, in mean service times.
_TAIL_SERVICE_TIMES = (1, 10, 100, 1000)
# The capacity is sought as the headroom, log(service rate / arrival rate - 1). Below these bounds the queue
# is too nearly unstable to solve, and above them arrivals vanish in rounding.
_LEAST_HEADROOM, _MOST_HEADROOM = math.log(1e-6), math.log(1e15)
# The root is bracketed in steps of this much headroom, which cross the whole range in 25 solutions.
_HEADROOM_STEP = 2
# Gives the capacity to better than one part in a million.
_HEADROOM_TOLERANCE = 1e-7
# A smaller probability of waiting would be lost in the solution's rounding.
_LEAST_WAIT_PROBABILITY = 1e-12
# A solution whose total probability is further than this from 1 is refused as imprecise.
_TOTAL_PROBABILITY_TOLERANCE = 1e-3
_IMPRECISE = "the queue cannot be solved precisely: it is nearly unstable, or its rates are too far apart"


class _NoAnswerError(Exception):
    """Why a question about the queue has no answer."""


def check_question(
    service_rate: float | None, wait_target: float | str | None, wait_probability: float
) -> float | None:
    """Refuse a question that makes no sense, and return its wait target in seconds."""
    if service_rate is not None and not (
        isinstance(service_rate, int | float) and 0 < service_rate < math.inf
    ):
        raise InputError(f"service_rate must be a finite number above 0, not {service_rate!r}")
    if not (isinstance(wait_probability, float) and _LEAST_WAIT_PROBABILITY <= wait_probability < 1):
        raise InputError(
            f"wait_probability must be at least {_LEAST_WAIT_PROBABILITY:g} and below 1, "
            f"not {wait_probability!r}"
        )
    try:
        return None if wait_target is None else parse_duration(wait_target)
    except InputError:
        raise InputError(f"wait_target must be a duration such as 5ms, not {wait_target!r}") from None


def answer_questions(
    model: Model,
    service_rate: float | None = None,
    wait_target: float | str | None = None,
    wait_probability: float = 0.01,
    max_order: int = MAX_LIVE_ORDER,
) -> Document:
    """`queue` given a service rate, `capacity` given a target. Each is None, beside a reason, if unknown."""
    target = check_question(service_rate, wait_target, wait_probability)
    answers: Document = {}
    if service_rate is not None:
        answers |= _attempt("queue", lambda: _Queue(model, max_order).figures(service_rate, target))
    if target is not None:
        answers |= _attempt("capacity", lambda: _Queue(model, max_order).capacity(target, wait_probability))
    return answers


def _attempt(key: str, answer: Callable[[], Document]) -> Document:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            return {key: answer()}
    except _NoAnswerError as error:
        return {key: None, f"{key}_reason": str(error)}
    except (ArithmeticError, ValueError, RuntimeError):  # LinAlgError is a ValueError
        return {key: None, f"{key}_reason": _IMPRECISE}


class _Queue:
    def __init__(self, model: Model, max_order: int) -> None:
        if model.labels:
            raise _NoAnswerError(f"a queue needs a model of arrivals, not one of states ({model.kind})")
        kept = np.flatnonzero(chain_of(model).recurrent)
        rates = chain_of(model).rates[:, kept][:, :, kept]
        flows = rates[1:].sum(axis=2) @ model.stationary[kept]
        largest = int(np.flatnonzero(flows)[-1]) + 1
        if largest * len(kept) > max_order:
            raise _NoAnswerError(
                f"phases times the largest batch is {largest * len(kept):,}; the limit is {max_order:,}"
            )
        self.rate = float(flows @ np.arange(1, len(flows) + 1))
        # The share of customers who are not first in their batch, and so wait at any service rate.
        self._behind_own_batch = 1 - float(flows.sum()) / self.rate
        self._silent = chain_of(model).silent[np.ix_(kept, kept)]
        self._arrivals = np.hstack(list(rates[1 : largest + 1]))

    def figures(self, service_rate: float, target: float | None) -> Document:
        if self.rate >= service_rate:
            raise _NoAnswerError(
                f"the queue is unstable: arrivals at {self.rate:.6g} a second need a service rate "
                f"above that, not {service_rate:.6g}"
            )
        wait = Survival(*self._wait(service_rate))
        times = [multiple / service_rate for multiple in _TAIL_SERVICE_TIMES]
        figures = {
            "service_rate": service_rate,
            "utilisation": self.rate / service_rate,
            # For a MAP, the largest eigenvalue of Neuts's R (Breuer 2002, section 4).
            "caudal_characteristic": 1 - wait.decay_rate / service_rate,
            "mean_wait": wait.mean,
            "mean_length": self.rate * (wait.mean + 1 / service_rate),
            "probability_of_waiting": wait.beyond(0.0),
            "wait_quantiles": wait.quantiles(),
            "wait_tail": [{"wait": time, "probability": wait.beyond(time)} for time in times],
        }
        return figures if target is None else figures | {"probability_over_target": wait.beyond(target)}

    def capacity(self, target: float, probability: float) -> Document:
        if target == 0 and probability <= self._behind_own_batch:
            raise _NoAnswerError(
                f"no rate is enough: {self._behind_own_batch:.3g} of arrivals wait for their own batch"
            )

        def service_rate(headroom: float) -> float:
            return self.rate * (1 + math.exp(headroom))

        @cache
        def excess(headroom: float) -> float:
            start, matrix, end = self._wait(service_rate(headroom))
            chance = max(float(start @ expm(matrix * target) @ end), 1e-300)
            # On this scale the tail is nearly linear in the headroom, so the root takes few steps.
            return math.log(math.log(probability) / math.log(min(chance, 1 - 1e-16)))

        # A first guess at the headroom, from the M/M/1 queue.
        poisson = -math.log(probability) / (1 + self.rate * target)
        low = high = max(math.log(poisson), _LEAST_HEADROOM)
        while excess(high) > 0:
            low, high = high, high + _HEADROOM_STEP
            if high > _MOST_HEADROOM:
                raise _NoAnswerError("no service rate up to 1e15 times the arrival rate is enough")
        while excess(low) <= 0 and low > _LEAST_HEADROOM:
            low, high = max(low - _HEADROOM_STEP, _LEAST_HEADROOM), low
        if excess(low) > 0:
            low = brentq(excess, low, high, xtol=_HEADROOM_TOLERANCE) + 2 * _HEADROOM_TOLERANCE
        return {
            "service_rate": service_rate(low),
            "utilisation": self.rate / service_rate(low),
            "wait_target": target,
            "wait_probability": probability,
        }

    def _wait(self, service_rate: float) -> tuple[Floats, Floats, Floats]:
        """The terms of P(wait > t) = start exp(matrix t) end."""
        silent, arrivals = self._silent / service_rate, self._arrivals / service_rate
        phases, order = arrivals.shape
        stages = np.eye(order, k=-phases) - np.eye(order)
        # The phase in which the work first returns to a level solves a Riccati equation, here by an
        # invariant subspace. The added constant moves the zero eigenvalue off the imaginary axis,
        # where rounding would decide on which side it is sorted.
        flow = np.block([[stages, np.eye(order, phases)], [-arrivals, -silent]]) + 1 / (order + phases)
        _, basis, found = schur(flow, sort="rhp")
        if found != phases:
            raise _NoAnswerError(_IMPRECISE)
        returns = np.linalg.solve(basis[order:, :phases].T, basis[:order, :phases].T).T
        while_empty = silent + arrivals @ returns
        while_empty[:, 0] = 1
        empty = np.linalg.solve(while_empty.T, np.eye(phases)[0])
        load = self.rate / service_rate
        start, matrix = empty @ arrivals * (1 - load) / load, stages + returns @ arrivals
        # This gives the time in the system, whose total probability checks all of the above.
        end = np.linalg.solve(-matrix, np.ones(order))
        if not abs(start @ end - 1) < _TOTAL_PROBABILITY_TOLERANCE:
            raise _NoAnswerError(_IMPRECISE)
        return start / (start @ end), matrix * service_rate, end - 1
