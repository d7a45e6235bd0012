"""Li's recursion as the thesis writes it (eq. 3.28-3.29 and 4.26-4.29), for comparison and teaching."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.likelihood.base import Likelihood
from streamfit.support.arrays import Floats


class Gains(NamedTuple):
    gain: float  # γ0
    decay: float  # α
    lowest: float  # the projection box, in events a second
    highest: float
    average: bool


class Plain(NamedTuple):
    """φ ← P(φ + γ0 l^-α Ψ), with the running mean of the iterates. A step makes a new one."""

    gains: Gains
    iterate: Floats
    mean: Floats
    filters: Floats | None = None  # (2, phase): under the iterate, and under the mean
    blocks: int = 0
    memory: float = 0.0

    @property
    def rates(self) -> Floats:
        return self.mean if self.gains.average else self.iterate

    @property
    def filter(self) -> Floats | None:
        return None if self.filters is None else self.filters[-1]

    def step(self, block: Likelihood) -> tuple["Plain", float, list[float]]:
        """Learn one block. As `Scaled.step`, but with one iterate there are no advantages."""
        raw = block.evaluate(self.iterate, None if self.filters is None else self.filters[0])
        published = block.evaluate(self.mean, self.filter) if self.gains.average else raw
        if not math.isfinite(raw.loglik + published.loglik):
            return self, -math.inf, []
        blocks = self.blocks + 1
        score = raw.jumps / self.iterate - raw.exposure
        moved = self.iterate + self.gains.gain * blocks**-self.gains.decay * score
        iterate = np.minimum(np.maximum(moved, self.gains.lowest), self.gains.highest)
        mean = self.mean + (iterate - self.mean) / blocks
        filters = np.array([raw.filter, published.filter])
        return (
            Plain(self.gains, iterate, mean, filters, blocks, self.memory + block.steps),
            published.loglik,
            [],
        )
