"""Li's recursion as the thesis writes it (eq. 3.28-3.29 and 4.26-4.29), for comparison and teaching."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.base import Likelihood
from streamfit.support.arrays import Floats, are_rates
from streamfit.support.state import require


class Gains(NamedTuple):
    gain: float  # γ0
    decay: float  # α
    lowest: float  # the projection box, in events a second
    highest: float
    average: bool


class Plain(NamedTuple):
    """φ ← P(φ + γ0 l^-α Ψ), with the running mean of the iterates. A step makes a new one."""

    iterate: Floats
    mean: Floats  # of the iterates, or the iterate itself if they are not to be averaged
    filters: Floats | None = None  # (2, phase): under the iterate, and under the mean
    blocks: int = 0
    memory: float = 0.0

    @property
    def rates(self) -> Floats:
        return self.mean

    @property
    def filter(self) -> Floats | None:
        return None if self.filters is None else self.filters[-1]

    def check_for(self, rates: int, width: int) -> None:
        require(are_rates(self.iterate, rates) and are_rates(self.mean, rates), "the model's rates")
        require(self.filters is None or self.filters.shape == (2, width), "filters of the model's shape")

    def step(self, block: Likelihood, gains: Gains) -> tuple["Plain", float]:
        """Learn one block. Also returns its log-likelihood under the model that was published before it."""
        raw = block.evaluate(self.iterate, None if self.filters is None else self.filters[0])
        published = block.evaluate(self.mean, self.filter) if gains.average else raw
        if not math.isfinite(raw.loglik + published.loglik):
            return self, -math.inf
        blocks = self.blocks + 1
        score = raw.jumps / self.iterate - raw.exposure
        moved = self.iterate + gains.gain * blocks**-gains.decay * score
        iterate = np.minimum(np.maximum(moved, gains.lowest), gains.highest)
        mean = self.mean + (iterate - self.mean) / blocks if gains.average else iterate
        filters = np.array([raw.filter, published.filter])
        return Plain(iterate, mean, filters, blocks, self.memory + block.steps), published.loglik
