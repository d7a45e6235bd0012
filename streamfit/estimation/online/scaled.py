"""The block-mode recursive score estimator (Li, eq. 3.28-3.29 and 4.26-4.29), with a scaled step.

Each block's score, divided by the information, points at that block's own estimate. An iterate is the
running average of those estimates over its memory, projected onto a box that scales with the data.
Iterates of several memories run side by side, and the one that has lately predicted best leads.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import kernel, part

# Rows of `Scaled.gauges`, which has one column for each iterate, the longest memory first.
_LIMIT, _MEMORY, _VARIANCE, _MERIT, _HANDICAP, _LEAD, _LEAD_EVENTS = range(7)

# Memories in blocks, and the margin in log-likelihood by which each must win to lead.
_MEMORIES = (math.inf, 25.0, 2.0)
_HANDICAPS = (0.0, 1.2, 2.0)
_MERIT_DECAY = 0.95
# The step is damped as by a prior worth this many jumps of each rate, and never by less than the floor:
# general MAPs and bivariate chains have directions in which the data say nothing.
_PRIOR_JUMPS = 4.0
_LEAST_DAMPING = 0.001
# A rate may sink until it stands for this many jumps in the iterate's memory.
_FEWEST_JUMPS = 0.05
# The information is averaged over at most this many blocks.
_INFORMATION_BLOCKS = 400
# A shorter memory that falls this far behind has lost its way, and restarts from the longest.
_LOST = -40.0
# A shorter memory's lead, in log-likelihood, that shows a change. A still stream reaches it with
# probability below e^-11 a block.
_ALARM = 11.0


class Lead(NamedTuple):
    """A shorter memory's run of better predictions than the longest's."""

    iterate: int
    size: float  # in log-likelihood
    events: int


class Scaled(NamedTuple):
    """The estimator between two blocks. It is never changed: a step makes a new one."""

    iterates: Floats  # (iterate, rate)
    exposures: Floats  # (iterate, rate): mean exposure for each event
    filters: Floats  # (iterate, phase)
    gauges: Floats  # (gauge, iterate)
    share: Floats  # (rate, rate): see `information`
    share_blocks: float
    leader: int = 0

    @classmethod
    def start(
        cls, rates: Floats, at: Statistics, share: Floats, events: int, block: int, memory: int | None
    ) -> "Scaled":
        """Continue from a batch fit of `events` events. A fixed `memory` gives a single iterate."""
        limits = [block * blocks for blocks in _MEMORIES] if memory is None else [float(memory)]
        gauges = np.zeros((7, len(limits)))
        gauges[_LIMIT], gauges[_HANDICAP] = limits, _HANDICAPS[: len(limits)]
        gauges[_MEMORY], gauges[_VARIANCE] = np.minimum(limits, events), 1 / events
        iterates, exposures, filters = (
            np.array([row] * len(limits)) for row in (rates, at.exposure / events, at.filter)
        )
        return cls(iterates, exposures, filters, gauges, share, events / block + len(rates))

    @property
    def rates(self) -> Floats:
        return np.asarray(self.iterates[self.leader])

    @property
    def filter(self) -> Floats:
        return np.asarray(self.filters[self.leader])

    @property
    def memory(self) -> float:
        """The number of events that a batch fit would need to be as precise as the leader."""
        return 1 / float(self.gauges[_VARIANCE, self.leader])

    @property
    def longest_memory(self) -> float:
        return self.gauges.item(_MEMORY, 0)

    @property
    def jumps(self) -> Floats:
        """Each rate's expected jumps within the leader's memory."""
        return np.asarray(self.rates * self.exposures[self.leader] * self.memory)

    def step(self, block: Likelihood) -> tuple["Scaled", float]:
        """Learn one block. Also returns its log-likelihood under the model that led before it."""
        found = block.evaluate_each(self.iterates, self.filters)
        loglik, filters = found.item(self.leader, 0), found[:, -self.filters.shape[1] :].copy()
        if not math.isfinite(loglik):
            return self, -math.inf
        if not block.steps or not block.elapsed:
            return self._replace(filters=filters), loglik
        blocks = min(self.share_blocks + 1, _INFORMATION_BLOCKS)
        moved = self.iterates.copy(), self.exposures.copy(), filters, self.gauges.copy(), self.share.copy()
        leader = _advance(*moved, 1 / blocks, self.leader, found, block.steps, block.elapsed, block.ceiling)
        return Scaled(*moved, blocks, leader), loglik

    def alarming_lead(self) -> Lead | None:
        leads = self.gauges[_LEAD].tolist()
        if not (size := max(leads)) > _ALARM:
            return None
        iterate = leads.index(size)
        return Lead(iterate, size, int(self.gauges[_LEAD_EVENTS, iterate]))

    def renumbered(self, states: Integers, rates: Integers) -> "Scaled":
        """The same estimator for a one-class family, with its states and its rates in these orders."""
        filters = self.filters.copy()
        filters[:, : len(states)] = self.filters[:, states]
        return self._replace(
            iterates=self.iterates.take(rates, axis=1),
            exposures=self.exposures.take(rates, axis=1),
            filters=filters,
            share=self.share[np.ix_(rates, rates)] if self.share.size else self.share,
        )

    def restarted(self, source: int) -> "Scaled":
        """Every longer memory forgets, and goes on from the iterate `source`."""
        rows = np.maximum(np.arange(len(self.iterates)), source)
        gauges = self.gauges.copy()
        gauges[_MEMORY : _VARIANCE + 1] = gauges[_MEMORY : _VARIANCE + 1, rows]
        gauges[_MERIT] = gauges[_LEAD] = gauges[_LEAD_EVENTS] = 0.0
        return Scaled(
            self.iterates[rows],
            self.exposures[rows],
            self.filters[rows],
            gauges,
            self.share,
            self.share_blocks,
        )


@kernel
def _advance(
    iterates: Floats,
    averages: Floats,
    filters: Floats,
    gauges: Floats,
    share: Floats,
    share_gain: float,
    leader: int,
    found: Floats,
    events: int,
    elapsed: float,
    ceiling: float,
) -> int:
    """Move a `Scaled` in place by one block's statistics, and return the new leader."""
    count, size = iterates.shape
    scale, score, step, damping = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    leading = np.empty(size)
    for k in range(count):
        rates = iterates[k]
        memory = gauges[_MEMORY, k] = max(min(gauges[_MEMORY, k] + events, gauges[_LIMIT, k]), events)
        gain = events / memory
        gauges[_VARIANCE, k] = (1 - gain) ** 2 * gauges[_VARIANCE, k] + gain / memory
        for i in range(size):
            averages[k, i] += gain * (found[k, 1 + size + i] / events - averages[k, i])
            expected = max(rates[i] * averages[k, i], 1e-300)
            scale[i] = math.sqrt(expected * events)
            score[i] = found[k, 1 + i] - rates[i] * found[k, 1 + size + i]
            step[i] = score[i] / scale[i]
            damping[i] = _LEAST_DAMPING + min(_PRIOR_JUMPS / (expected * memory), 1.0)
            leading[i] = step[i] if k == leader else leading[i]
        _solve_damped(share, damping, step)
        floor = _FEWEST_JUMPS * events / (elapsed * memory)
        for i in range(size):
            # A step may halve a rate or double it, and go further only where EM itself would.
            by_em = gain * score[i] / scale[i] ** 2
            change = min(max(gain * step[i] / scale[i], min(-0.5, by_em)), max(1.0, by_em))
            moved = rates[i] * max(1 + change, 1e-3)
            rates[i] = min(max(moved, min(floor, rates[i])), max(ceiling, rates[i]))
    _add_information(share, leading, share_gain)
    return _compare(iterates, averages, filters, gauges, found, events)


@part
def _compare(
    iterates: Floats, averages: Floats, filters: Floats, gauges: Floats, found: Floats, events: int
) -> int:
    """Score each iterate's prediction against the longest memory's, and return the new leader."""
    best = 0
    for k in range(1, len(iterates)):
        advantage = found[k, 0] - found[0, 0]
        gauges[_MERIT, k] = _MERIT_DECAY * gauges[_MERIT, k] + advantage
        # Page's CUSUM of the likelihood ratio, and the events since it last stood near zero.
        gauges[_LEAD_EVENTS, k] = events + (gauges[_LEAD_EVENTS, k] if gauges[_LEAD, k] > 2 else 0)
        gauges[_LEAD, k] = max(gauges[_LEAD, k] + advantage, 0.0)
        if not gauges[_MERIT, k] > _LOST:
            for i in range(iterates.shape[1]):
                iterates[k, i], averages[k, i] = iterates[0, i], averages[0, i]
            for j in range(filters.shape[1]):
                filters[k, j] = filters[0, j]
            gauges[_MERIT, k] = gauges[_LEAD, k] = 0.0
        if gauges[_MERIT, k] - gauges[_HANDICAP, k] > gauges[_MERIT, best] - gauges[_HANDICAP, best]:
            best = k
    return best


@part
def _add_information(share: Floats, score: Floats, gain: float) -> None:
    """Average in the score's outer product, held to a size that a right model could give."""
    size, length, usual = len(share), 0.0, 0.0
    for i in range(size):
        length += score[i] ** 2
        usual += share[i, i]
    shrink = min(1.0, (3 * usual + 12) / max(length, 1e-300))
    for i in range(size):
        for j in range(size):
            share[i, j] += gain * (shrink * score[i] * score[j] - share[i, j])


@part
def _solve_damped(share: Floats, damping: Floats, vector: Floats) -> None:
    """Overwrite the vector with (share + damping)⁻¹ vector. With no share it stays: the step is EM's."""
    size, factor = len(share), share.copy()
    for i in range(size):
        factor[i, i] += damping[i]
        for j in range(i + 1):
            for k in range(j):
                factor[i, j] -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(factor[i, j]) if i == j else factor[i, j] / factor[j, j]
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= factor[j, i] * vector[j]
        vector[i] /= factor[i, i]
