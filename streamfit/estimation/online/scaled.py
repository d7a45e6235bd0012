"""The block-mode recursive score estimator (Li, eq. 3.28-3.29 and 4.26-4.29), with a scaled step.

Each block's score, divided by the information, points at that block's own estimate. An iterate is the
running average of those estimates over its memory, projected onto a box that scales with the data.
Iterates of several memories run side by side, and the one that has lately predicted best leads.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.base import Statistics
from streamfit.support.arrays import Floats, Integers, are_rates
from streamfit.support.compiling import allocating_part, part
from streamfit.support.state import require

# `Scaled.figures` has a column for each iterate, the longest memory first. Its rows are the most events that
# the iterate remembers, those it does now, the sum of its events' squared weights, its recent log-likelihood
# above the longest's, and the margin by which that must win for it to lead.
_LIMIT, _MEMORY, _VARIANCE, _ADVANTAGE, _MARGIN = _ROWS = range(5)

# Memories in blocks, and the margin in log-likelihood by which each must win to lead.
_MEMORIES = (math.inf, 25.0, 2.0)
_MARGINS = (0.0, 1.2, 2.0)
# The longer a stream has been still, the less likely a change is, and the more a lead by chance gives away.
# So the margins grow by the logarithm of the longest memory over this many events. Fewer would delay
# following a slow drift.
_STILL_EVENTS = 60_000.0
# The information of the recent advantage that is left after each block.
_ADVANTAGE_DECAY = 0.95
# The step is damped as by a prior worth this many jumps of each rate, and never by less than the floor:
# general MAPs and bivariate chains have directions in which the data say nothing.
_PRIOR_JUMPS = 4.0
_LEAST_DAMPING = 0.001
# A long memory would never correct a direction whose information is below the floor. So beyond this many
# events the floor falls in proportion, down to this share. Any lower, general MAPs wander and lose accuracy.
_FULLY_DAMPED_EVENTS, _LAST_DAMPING_SHARE = 6250.0, 0.3
# A rate may sink until it stands for this many jumps in the iterate's memory.
_FLOOR_JUMPS_IN_MEMORY = 0.05
# The information is averaged over at most this many blocks.
_INFORMATION_BLOCKS = 400
# A shorter memory whose recent advantage falls below this has diverged, and restarts from the longest.
_DIVERGED = -40.0


class Scaled(NamedTuple):
    """The estimator between two blocks. It is never changed: `advance` moves a copy of its arrays."""

    iterates: Floats  # (iterate, rate)
    exposures: Floats  # (iterate, rate): mean exposure for each event
    filters: Floats  # (iterate, phase)
    figures: Floats  # (figure, iterate)
    information: Floats  # (rate, rate): the relative information; see `diagnostics.information`
    information_blocks: float  # how many blocks that is averaged over
    leader: int = 0

    @classmethod
    def start(
        cls, rates: Floats, at: Statistics, information: Floats, events: int, block: int, memory: int | None
    ) -> "Scaled":
        """Continue from a batch fit of `events` events. A fixed `memory` gives a single iterate."""
        limits = [block * blocks for blocks in _MEMORIES] if memory is None else [float(memory)]
        figures = np.zeros((len(_ROWS), len(limits)))
        figures[_LIMIT], figures[_MARGIN] = limits, _MARGINS[: len(limits)]
        figures[_MEMORY], figures[_VARIANCE] = np.minimum(limits, events), 1 / events
        iterates, exposures, filters = (
            np.array([row] * len(limits)) for row in (rates, at.exposure / events, at.filter)
        )
        return cls(iterates, exposures, filters, figures, information, events / block + len(rates))

    @property
    def rates(self) -> Floats:
        return np.asarray(self.iterates[self.leader])

    @property
    def filter(self) -> Floats:
        return np.asarray(self.filters[self.leader])

    @property
    def memory(self) -> float:
        """The number of events that a batch fit would need to be as precise as the leader."""
        return 1 / float(self.figures[_VARIANCE, self.leader])

    @property
    def longest_memory(self) -> float:
        return self.figures.item(_MEMORY, 0)

    @property
    def jumps(self) -> Floats:
        """Each rate's expected jumps within the leader's memory."""
        return np.asarray(self.rates * self.exposures[self.leader] * self.memory)

    def check_for(self, rates: int, width: int) -> None:
        count = len(self.iterates)
        shapes = [array.shape for array in (self.exposures, self.filters, self.figures)]
        require(
            shapes == [(count, rates), (count, width), (len(_ROWS), count)], "arrays of the model's shape"
        )
        require(are_rates(self.iterates, count, rates) and self.leader < count, "a model for each memory")
        require(self.information.shape in ((0, 0), (rates, rates)), "information on each rate")
        require(self.information_blocks > 0, "information from some blocks")

    def renumbered(self, states: Integers, rates: Integers) -> "Scaled":
        """The same estimator for a one-class family, with its states and its rates in these orders."""
        filters = self.filters.copy()
        filters[:, : len(states)] = self.filters[:, states]
        return self._replace(
            iterates=self.iterates.take(rates, axis=1),
            exposures=self.exposures.take(rates, axis=1),
            filters=filters,
            information=self.information[np.ix_(rates, rates)] if self.information.size else self.information,
        )

    def restarted(self, source: int) -> "Scaled":
        """Every longer memory forgets, and goes on from the iterate `source`."""
        rows = np.maximum(np.arange(len(self.iterates)), source)
        figures = self.figures.copy()
        figures[_MEMORY : _VARIANCE + 1] = figures[_MEMORY : _VARIANCE + 1, rows]
        figures[_ADVANTAGE] = 0.0
        return Scaled(
            self.iterates[rows],
            self.exposures[rows],
            self.filters[rows],
            figures,
            self.information,
            self.information_blocks,
        )


@allocating_part
def advance(
    iterates: Floats,
    exposures: Floats,
    filters: Floats,
    figures: Floats,
    information: Floats,
    information_blocks: float,
    leader: int,
    found: Floats,
    events: int,
    elapsed: float,
    ceiling: float,
) -> tuple[float, int]:
    """Move a `Scaled`'s arrays in place by one block's statistics, and return its other two fields.

    The filters must already be those after the block. Each log-likelihood in `found` becomes its advantage
    over the longest memory's, or -inf for an iterate that has been restarted.
    """
    count, size = iterates.shape
    scale, score, step, damping = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    leading = np.empty(size)
    for k in range(count):
        rates = iterates[k]
        memory = figures[_MEMORY, k] = max(min(figures[_MEMORY, k] + events, figures[_LIMIT, k]), events)
        gain = events / memory
        figures[_VARIANCE, k] = (1 - gain) ** 2 * figures[_VARIANCE, k] + gain / memory
        least = _LEAST_DAMPING * min(max(_FULLY_DAMPED_EVENTS / memory, _LAST_DAMPING_SHARE), 1.0)
        for i in range(size):
            exposures[k, i] += gain * (found[k, 1 + size + i] / events - exposures[k, i])
            expected = max(rates[i] * exposures[k, i], 1e-300)
            scale[i] = math.sqrt(expected * events)
            score[i] = found[k, 1 + i] - rates[i] * found[k, 1 + size + i]
            step[i] = score[i] / scale[i]
            damping[i] = least + min(_PRIOR_JUMPS / (expected * memory), 1.0)
            leading[i] = step[i] if k == leader else leading[i]
        _solve_damped(information, damping, step)
        floor = _FLOOR_JUMPS_IN_MEMORY * events / (elapsed * memory)
        for i in range(size):
            # A step may halve a rate or double it, and go further only where EM itself would.
            by_em = gain * score[i] / scale[i] ** 2
            change = min(max(gain * step[i] / scale[i], min(-0.5, by_em)), max(1.0, by_em))
            moved = rates[i] * max(1 + change, 1e-3)
            rates[i] = min(max(moved, min(floor, rates[i])), max(ceiling, rates[i]))
    information_blocks = min(information_blocks + 1, _INFORMATION_BLOCKS)
    _add_information(information, leading, 1 / information_blocks)
    return information_blocks, _compare(iterates, exposures, filters, figures, found)


@part
def _compare(iterates: Floats, exposures: Floats, filters: Floats, figures: Floats, found: Floats) -> int:
    """Overwrite each log-likelihood with its advantage over the longest memory's; return the new leader."""
    best, longest = 0, found[0, 0]
    found[0, 0] = 0.0
    to_beat = math.log(max(figures[_MEMORY, 0] / _STILL_EVENTS, 1.0))
    for k in range(1, len(iterates)):
        found[k, 0] -= longest
        figures[_ADVANTAGE, k] = _ADVANTAGE_DECAY * figures[_ADVANTAGE, k] + found[k, 0]
        if not figures[_ADVANTAGE, k] > _DIVERGED:
            for i in range(iterates.shape[1]):
                iterates[k, i], exposures[k, i] = iterates[0, i], exposures[0, i]
            for j in range(filters.shape[1]):
                filters[k, j] = filters[0, j]
            figures[_ADVANTAGE, k], found[k, 0] = 0.0, -math.inf
        if figures[_ADVANTAGE, k] - figures[_MARGIN, k] > to_beat:
            best, to_beat = k, figures[_ADVANTAGE, k] - figures[_MARGIN, k]
    return best


@part
def _add_information(information: Floats, score: Floats, gain: float) -> None:
    """Average in the score's outer product, held to a size that a right model could give."""
    size, length, usual = len(information), 0.0, 0.0
    for i in range(size):
        length += score[i] ** 2
        usual += information[i, i]
    shrink = min(1.0, (3 * usual + 12) / max(length, 1e-300))
    for i in range(size):
        for j in range(size):
            information[i, j] += gain * (shrink * score[i] * score[j] - information[i, j])


@allocating_part
def _solve_damped(information: Floats, damping: Floats, vector: Floats) -> None:
    """Overwrite the vector with (information + damping)⁻¹ vector. With no matrix it stays, as EM's step."""
    size, factor = len(information), information.copy()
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
