"""The likelihood of independent records that share a scheme's free rates."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from streamfit.likelihood.base import Likelihood, Statistics, Trace
from streamfit.support.arrays import Floats


class JointLikelihood(Likelihood):
    """Record k sees the rates times `scales[k]`, as when its concentration differs from the first's."""

    def __init__(
        self, parts: Sequence[Likelihood], scales: Sequence[Floats], executor: Executor | None
    ) -> None:
        super().__init__(parts[0].family, parts[0].events)
        self._parts, self._scales, self._map = parts, scales, map if executor is None else executor.map
        self.steps, self.elapsed = sum(part.steps for part in parts), sum(part.elapsed for part in parts)
        self.difference_step = max(part.difference_step for part in parts)

    @property
    def ceiling(self) -> float:
        return min(part.ceiling for part in self._parts)

    def evaluate(self, rates: Floats, start: Floats | None = None) -> Statistics:
        found = list(
            self._map(lambda part, scale: part.evaluate(rates * scale, start), self._parts, self._scales)
        )
        return Statistics(
            sum(each.loglik for each in found),
            np.sum([each.jumps for each in found], axis=0),
            np.sum([each.exposure * scale for each, scale in zip(found, self._scales, strict=True)], axis=0),
            found[-1].filter,
        )

    def trace(self, rates: Floats, start: Floats | None = None) -> Trace:
        traces = [
            part.trace(rates * scale, start) for part, scale in zip(self._parts, self._scales, strict=True)
        ]
        return Trace(*map(np.concatenate, zip(*traces, strict=True)))
