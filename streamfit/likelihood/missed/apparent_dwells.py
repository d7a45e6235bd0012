"""The distribution of apparent dwells at equilibrium (Hawkes, Jalali and Colquhoun, 1990 and 1992)."""

from collections.abc import Mapping

import numpy as np

from streamfit.likelihood.missed.apparent import (
    Apparent,
    apparent,
    apparent_equilibrium,
    check_resolvable,
    leaving_density,
)
from streamfit.likelihood.missed.lattice import Lattice, LatticeDwell, lattice_dwells
from streamfit.model.chain import Model, chain_of
from streamfit.model.markov import NEGLIGIBLE_IMAGINARY
from streamfit.support.arrays import Document, Floats
from streamfit.support.errors import InputError

# Gauss-Legendre quadrature on [0, 1], for each span of the exact density.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The exact and asymptotic parts of a density must add up to one to within this; else a root is missing.
_LARGEST_DEFECT = 0.01


class ApparentDwell:
    """The distribution of one label's apparent dwells. Times are seconds, and include the first dead time."""

    def __init__(self, own: Apparent, other: Apparent, dead_time: float) -> None:
        self._own, self._entry, self._dead_time = own, apparent_equilibrium(own, other)[0], dead_time
        self._roots = own.roots[0]
        self._areas = own.residues[0].sum(axis=2) @ self._entry / -self._roots
        early = np.append(_NODES, 1 + _NODES)
        late = (self._areas * np.exp(2 * self._roots)) @ (2 - 1 / self._roots)
        self.mean = dead_time * float(1 + np.tile(_WEIGHTS, 2) @ (early * self._density(early)) + late.real)

    def beyond(self, time: float) -> float:
        """The probability of an apparent dwell longer than `time`."""
        excess = max(time / self._dead_time - 1, 0.0)
        chance = (self._areas @ np.exp(max(excess, 2) * self._roots)).real
        # The exact density has a kink where its two spans meet, so each is integrated alone.
        for end in (1, 2):
            width = np.clip(end - excess, 0, 1)
            chance += width * _WEIGHTS @ self._density(end - width * _NODES)
        return float(chance)

    def components(self) -> list[Document] | None:
        """The asymptotic form's terms, with areas from the dead time on; None if any is complex."""
        if (abs(self._roots.imag) > NEGLIGIBLE_IMAGINARY * abs(self._roots.real)).any():
            return None
        constants = -self._dead_time / self._roots.real
        terms = sorted(zip(constants.tolist(), self._areas.real.tolist(), strict=True))
        return [{"time_constant": constant, "area": area} for constant, area in terms]

    def _density(self, excess: Floats) -> Floats:
        return np.asarray(leaving_density(self._own, excess) @ self._entry)


def apparent_dwells(model: Model, dead_time: float) -> Mapping[str, ApparentDwell | LatticeDwell]:
    """The distribution of apparent dwells for each of a model's labels."""
    if len(model.labels) < 2:
        raise InputError("a dead time needs a model with two states or more, such as open and shut")
    check_resolvable(model, dead_time)
    if len(model.labels) > 2:
        return dict(zip(model.labels, lattice_dwells(model, Lattice.for_dead_time(dead_time)), strict=True))
    generators = model.generator[None] * dead_time
    rows = [
        np.flatnonzero(chain_of(model).recurrent & (chain_of(model).classes == index)) for index in (0, 1)
    ]
    failure = InputError(
        f"this model's apparent dwells cannot be computed at a dead time of {dead_time:g} s: "
        "the roots of their asymptotic form were not found"
    )
    try:
        with np.errstate(all="ignore"):
            first, second = apparent(generators, *rows), apparent(generators, *rows[::-1])
            distributions = ApparentDwell(first, second, dead_time), ApparentDwell(second, first, dead_time)
            if not all(
                abs(distribution.beyond(0) - 1) < _LARGEST_DEFECT and distribution.mean > 0
                for distribution in distributions
            ):
                raise failure
    except np.linalg.LinAlgError:
        raise failure from None
    return dict(zip(model.labels, distributions, strict=True))


def with_apparent(dwells: Document, model: Model, dead_time: float) -> Document:
    """A description's `dwells`, each with its apparent mean and components."""
    return {
        label: dwells[label]
        | {"apparent": {"mean": distribution.mean, "components": distribution.components()}}
        for label, distribution in apparent_dwells(model, dead_time).items()
    }
