"""Matrix-exponential distributions: the law of a gap, a dwell, or a wait in a queue."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from streamfit.support.arrays import Document, Floats

_LEVELS = (0.5, 0.9, 0.99, 0.999)
# Terms this much larger than their sum cancel too far to stand for it.
_LARGEST_AREA = 1e4


class Survival:
    """P(X > t) = start exp(matrix t) end."""

    def __init__(self, start: Floats, matrix: Floats, end: Floats) -> None:
        self._start, self._matrix, self._end = start, matrix, end
        self.mean = float(start @ np.linalg.solve(-matrix, end))
        self._exponents, vectors = np.linalg.eig(matrix)
        self.decay_rate = float(-self._exponents.real.max())
        self._areas = None
        if np.linalg.cond(vectors) < 1e10:
            areas = (start @ vectors) * np.linalg.solve(vectors, end)
            self._areas = areas if np.abs(areas).max() < _LARGEST_AREA else None

    def beyond(self, time: float) -> float:
        """The probability of a value above `time`."""
        if self._areas is None:
            chance = self._start @ expm(self._matrix * time) @ self._end
        else:
            chance = (self._areas @ np.exp(self._exponents * time)).real
        return min(max(float(chance), 0.0), 1.0)

    def quantiles(self) -> dict[str, float]:
        return {str(level): self._exceeded_with(1 - level) for level in _LEVELS}

    def components(self) -> list[Document] | None:
        """Time constants with their areas, shortest first; None unless a sum of real exponentials."""
        if self._areas is None or np.abs(self._exponents.imag).max() > 1e-9 * self.decay_rate:
            return None
        terms = sorted(zip((-1 / self._exponents.real).tolist(), self._areas.real.tolist(), strict=True))
        return [{"time_constant": constant, "area": area} for constant, area in terms]

    def _exceeded_with(self, chance: float) -> float:
        if self.beyond(0.0) <= chance:
            return 0.0
        latest = 2 * self.mean / chance  # by Markov's inequality
        return float(brentq(lambda time: self.beyond(time) - chance, 0.0, latest, xtol=1e-300, rtol=1e-9))
