"""A model's queue in equilibrium: BMAP/PH/1 and BMAP/M/N exactly, and BMAP/PH/N approximately.

The time until a server is free is a fluid queue (Asmussen 1995): it falls at rate 1 between arrivals, and a
batch lifts it through the stages of each customer's service. A wait is then matrix-exponential.

A full pool of exponential servers works as one server of their total rate, so a pool changes only what
happens at level zero. Other pools are treated in the same way: as exponential while a server is free, and as
one fast server while none is. For Poisson arrivals that is Lee and Longton's approximation.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.optimize import brentq

from streamfit.analysis.exponential import expm
from streamfit.analysis.question import Pool, Question
from streamfit.analysis.queues.kernels import fold_spare_servers
from streamfit.analysis.queues.service import phase_type
from streamfit.analysis.queues.sizing import NoAnswerError, fewest_servers
from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Floats


class Effort(NamedTuple):
    """Limits on the order, phases times the largest batch times stages of service. The cost is its cube."""

    most_order: int
    # Nearly constant service gets only the stages that fit in this order, which lengthens the waits.
    order_for_stages: int


LIVE, THOROUGH = Effort(128, 32), Effort(1024, 128)
# The capacity is sought as the headroom, log(service rate / arrival rate - 1). Below these bounds the queue
# is too nearly unstable to solve, and above them arrivals vanish in rounding.
_LEAST_HEADROOM, _MOST_HEADROOM = math.log(1e-6), math.log(1e15)
# The root is bracketed in steps of this much headroom, which cross the whole range in 25 solutions.
_HEADROOM_STEP = 2
# Gives the capacity to better than one part in a million.
_HEADROOM_TOLERANCE = 1e-7
# A solution whose total probability is further than this from 1 is refused as imprecise.
_TOTAL_PROBABILITY_TOLERANCE = 1e-3
IMPRECISE = "the queue cannot be solved precisely: it is nearly unstable, or its rates are too far apart"


class Equilibrium:
    def __init__(self, model: Model, service_scv: float, effort: Effort) -> None:
        if model.labels:
            raise NoAnswerError(f"a queue needs a model of arrivals, not one of states ({model.kind})")
        kept = np.flatnonzero(chain_of(model).recurrent)
        rates = chain_of(model).rates[:, kept][:, :, kept]
        flows = rates[1:].sum(axis=2) @ model.stationary[kept]
        largest = int(np.flatnonzero(flows)[-1]) + 1
        self._scv = service_scv
        self._solved_scv = max(service_scv, 1 / max(effort.order_for_stages // (largest * len(kept)), 2))
        self._service = service = phase_type(self._solved_scv)
        if (order := largest * len(kept) * len(service.entry)) > effort.most_order:
            stages = " times the stages of service" * (len(service.entry) > 1)
            raise NoAnswerError(
                f"phases times the largest batch{stages} is {order:,}; the limit is {effort.most_order:,}"
            )
        self.rate = float(flows @ np.arange(1, len(flows) + 1))
        self._batch_rates = flows
        self._silent = chain_of(model).silent[np.ix_(kept, kept)]
        self._arrivals = np.hstack(list(rates[1 : largest + 1]))
        # While the work rises, the state is (customers left in the batch, phase, stage of service).
        states, exits = largest * len(kept), service.exits[:, None]
        self._entry = _kron(np.eye(states), service.entry[None])
        self._stages = _kron(np.eye(states), service.generator)
        self._stages += _kron(np.eye(states, k=-len(kept)), exits * service.entry)
        self._batch_ends = _kron(np.eye(states, len(kept)), exits)
        self._exits = np.tile(service.exits, states)

    def is_exact(self, pool: Pool) -> bool:
        return self._scv == 1 or (pool.servers == 1 and self._solved_scv == self._scv)

    def waits(self, pool: Pool) -> tuple[Survival, float]:
        """The law of a wait, and the caudal characteristic."""
        if self.rate >= pool.total_rate:
            raise NoAnswerError(
                f"the queue is unstable: arrivals at {self.rate:.6g} a second need a "
                f"{'total ' * (pool.servers > 1)}service rate above that, not {pool.total_rate:.6g}"
            )
        wait = Survival(*self._wait(pool))
        decay, service = wait.decay_rate / pool.total_rate, self._service
        # For a MAP, the largest eigenvalue of Neuts's R (Breuer 2002, section 4): 1 / E exp(decay × service).
        if self._scv == 1:
            return wait, 1 - decay
        shifted = -service.generator - decay * np.eye(len(service.entry))
        return wait, max(1 / float(service.entry @ np.linalg.solve(shifted, service.exits)), 0.0)

    def capacity(self, question: Question) -> Pool:
        target, probability = question.wait_target or 0.0, question.wait_probability
        if question.service_time is None:
            return self._slowest(question.servers or 1, target, probability)
        return fewest_servers(
            lambda pool: self._late(pool, target) <= probability, self.rate, question.service_time
        )

    def _late(self, pool: Pool, target: float) -> float:
        start, matrix, end = self._wait(pool)
        return float(start @ expm(matrix * target) @ end)

    def _slowest(self, servers: int, target: float, probability: float) -> Pool:
        # Customers beyond the pool's size in their own batch wait at any service rate.
        beyond_pool = np.maximum(np.arange(1, len(self._batch_rates) + 1) - servers, 0)
        if target == 0 and probability <= (share := float(self._batch_rates @ beyond_pool) / self.rate):
            raise NoAnswerError(f"no rate is enough: {share:.3g} of arrivals wait for their own batch")

        def pool(headroom: float) -> Pool:
            return Pool(servers, self.rate * (1 + math.exp(headroom)) / servers)

        @cache
        def excess(headroom: float) -> float:
            chance = max(self._late(pool(headroom), target), 1e-300)
            # On this scale the tail is nearly linear in the headroom, so the root takes few steps.
            return math.log(math.log(probability) / math.log(min(chance, 1 - 1e-16)))

        # A first guess at the headroom, from the M/M/1 queue.
        poisson = -math.log(probability) / (1 + self.rate * target)
        low = high = max(math.log(poisson), _LEAST_HEADROOM)
        while excess(high) > 0:
            low, high = high, high + _HEADROOM_STEP
            if high > _MOST_HEADROOM:
                raise NoAnswerError("no service rate up to 1e15 times the arrival rate is enough")
        while excess(low) <= 0 and low > _LEAST_HEADROOM:
            low, high = max(low - _HEADROOM_STEP, _LEAST_HEADROOM), low
        if excess(low) > 0:
            low = brentq(excess, low, high, xtol=_HEADROOM_TOLERANCE) + 2 * _HEADROOM_TOLERANCE
        return pool(low)

    def _wait(self, pool: Pool) -> tuple[Floats, Floats, Floats]:
        """The terms of P(wait > t) = start exp(matrix t) end."""
        service_rate, stages = pool.total_rate, self._stages
        silent, batches = self._silent / service_rate, self._arrivals / service_rate
        arrivals = batches if self._scv == 1 else batches @ self._entry
        phases, order = arrivals.shape
        # The phase in which the work first returns to a level solves a Riccati equation, here by an
        # invariant subspace. The added constant moves the zero eigenvalue off the imaginary axis,
        # where rounding would decide on which side it is sorted.
        flow = np.empty((order + phases, order + phases))
        flow[:order, :order], flow[:order, order:] = stages, self._batch_ends
        flow[order:, :order], flow[order:, order:] = -arrivals, -silent
        flow += 1 / (order + phases)
        _, basis, found = schur(flow, sort="rhp")
        if found != phases:
            raise NoAnswerError(IMPRECISE)
        returns = np.linalg.solve(basis[order:, :phases].T, basis[:order, :phases].T).T
        empty = _stationary(silent + arrivals @ returns)
        load = self.rate / service_rate
        start, matrix = empty @ arrivals * (1 - load) / load, stages + returns @ arrivals
        # This gives the time in the system, whose total probability checks all of the above.
        end = np.linalg.solve(-matrix, self._exits)
        if not abs(start @ end - 1) < _TOTAL_PROBABILITY_TOLERANCE:
            raise NoAnswerError(IMPRECISE)
        if pool.servers == 1:
            return start / (start @ end), matrix * service_rate, end - 1
        folded = fold_spare_servers(np.ascontiguousarray(silent), np.ascontiguousarray(batches), pool.servers)
        filling, spare_time = folded[:, phases:-1] @ self._entry, folded[:, -1]
        moves = folded[:, :phases] + filling @ returns
        last_free = _stationary(moves - np.diag(moves.sum(axis=1))).clip(0)
        start = last_free @ filling
        total_time = last_free @ spare_time + start @ np.linalg.solve(-matrix, np.ones(order))
        return start / (total_time * load), matrix * service_rate, end - 1


def _kron(left: Floats, right: Floats) -> Floats:
    """`np.kron` of two matrices, which is ten times slower at these sizes."""
    return (left[:, None, :, None] * right[:, None, :]).reshape(len(left) * len(right), -1)


def _stationary(generator: Floats) -> Floats:
    """Overwrites the generator."""
    generator[:, 0] = 1
    return np.asarray(np.linalg.solve(generator.T, np.eye(len(generator))[0]), dtype=np.float64)
