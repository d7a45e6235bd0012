"""Matrix-exponential distributions, such as that of a gap, a dwell, or a wait in a queue."""

import numpy as np
from scipy.optimize import brentq

from streamfit.analysis.exponential import expm
from streamfit.model.markov import NEGLIGIBLE_IMAGINARY
from streamfit.support.arrays import Document, Floats

# The quantiles reported. They are keys of published documents.
QUANTILE_LEVELS = (0.5, 0.9, 0.99, 0.999)
# The distribution is evaluated as a sum of exponentials, unless a term's area (its weight) or the
# eigenvectors' condition number exceeds these. The sum would then lose too many digits, and `expm` is used.
_LARGEST_AREA, _LARGEST_CONDITION = 1e4, 1e10
# The relative precision of a quantile: more digits than any report shows.
_QUANTILE_TOLERANCE = 1e-9


class Survival:
    """P(X > t) = start exp(matrix t) end."""

    def __init__(self, start: Floats, matrix: Floats, end: Floats) -> None:
        self._start, self._matrix, self._end = start, matrix, end
        self.mean = float(start @ np.linalg.solve(-matrix, end))
        self._exponents, vectors = np.linalg.eig(matrix)
        self.decay_rate = float(-self._exponents.real.max())
        self._areas = None
        if np.linalg.cond(vectors) < _LARGEST_CONDITION:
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
        return {str(level): self._exceeded_with(1 - level) for level in QUANTILE_LEVELS}

    def components(self) -> list[Document] | None:
        """Time constants with their areas, shortest first; None unless a sum of real exponentials."""
        if self._areas is None or np.abs(self._exponents.imag).max() > NEGLIGIBLE_IMAGINARY * self.decay_rate:
            return None
        terms = sorted(zip((-1 / self._exponents.real).tolist(), self._areas.real.tolist(), strict=True))
        return [{"time_constant": constant, "area": area} for constant, area in terms]

    def _exceeded_with(self, chance: float) -> float:
        if self.beyond(0.0) <= chance:
            return 0.0
        latest = 2 * self.mean / chance  # by Markov's inequality
        return float(
            brentq(
                lambda time: self.beyond(time) - chance, 0.0, latest, xtol=1e-300, rtol=_QUANTILE_TOLERANCE
            )
        )
