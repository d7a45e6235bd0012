"""A scheme at any concentration, with the limits on its rates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamfit.model.chain import Model, chain_of
from streamfit.model.constraints import Jump
from streamfit.model.scheme import SCHEME_FORMAT, model_of_scheme, named_jump
from streamfit.support.arrays import Document, Floats
from streamfit.support.errors import InputError


class Mechanism:
    """A parsed scheme file. Its rates as written are those of the model at 1 M."""

    def __init__(self, scheme: Mapping[str, Any]) -> None:
        self._molar = model_of_scheme(scheme)
        names = list(scheme["states"])
        self._scheme = {"format": SCHEME_FORMAT, **scheme}
        self._entries = {
            text: dict(value) if isinstance(value, Mapping) else {"rate": value}
            for text, value in scheme["rates"].items()
        }
        self.jumps: dict[str, Jump] = {text: named_jump(text, names) for text in self._entries}
        self.limits = {
            text: _limits(text, entry)
            for text, entry in self._entries.items()
            if entry.keys() & {"min", "max"}
        }
        self.per_molar = np.zeros((len(names), len(names)), dtype=np.bool_)
        for text, entry in self._entries.items():
            if not isinstance(entry.get("per_molar", False), bool):
                raise InputError(f"per_molar must be true or false, in the rate {text!r}")
            self.per_molar[self.jumps[text]] = entry.get("per_molar", False)
        for text, entry in self._entries.items():
            if "same_as" in entry:
                self.per_molar[self.jumps[text]] = self.per_molar[named_jump(entry["same_as"], names)]
        self._check_loops()

    def at(self, concentration: float | None) -> Model:
        if concentration is None and self.per_molar.any():
            raise InputError(
                "the scheme has rates per molar; give its concentration, as --concentration 10uM"
            )
        if concentration is None:
            return self._molar
        molar = self._molar
        rates = chain_of(molar).rates * self.scale(concentration)
        return Model(molar.kind, rates, molar.states, molar.names, chain_of(molar).constraints)

    def scale(self, concentration: float | None) -> Floats:
        """The factor from each rate as written to the rate per second."""
        return np.where(self.per_molar, concentration or 1.0, 1.0)

    @property
    def rates(self) -> dict[str, float]:
        """Each transition as the scheme writes it, with its value: per molar where it is so."""
        return {text: float(self._molar.generator[jump]) for text, jump in self.jumps.items()}

    def with_rates(self, rates: Mapping[str, float]) -> "Mechanism":
        """Tied rates, and those that reversibility sets, follow the others whatever `rates` says."""
        return self._with({text: {"rate": rate} for text, rate in rates.items()})

    def holding(self, rates: Mapping[str, float]) -> "Mechanism":
        """The same with these rates fixed at these values."""
        return self._with({text: {"rate": rate, "fixed": True} for text, rate in rates.items()})

    def to_document(self) -> Document:
        return self._scheme | {"rates": self._entries}

    def _with(self, changes: Mapping[str, Document]) -> "Mechanism":
        entries = {
            text: entry if "same_as" in entry or entry.get("fixed") else entry | changes.get(text, {})
            for text, entry in self._entries.items()
        }
        return Mechanism(self._scheme | {"rates": entries})

    def _check_loops(self) -> None:
        constraints = chain_of(self._molar).constraints
        if constraints is None or not constraints.reversible:
            return
        rates = chain_of(self._molar).rates[0]
        solution, bindings = constraints.solve(rates), self.per_molar[rates > 0].astype(float)
        if not np.allclose(solution.powers @ bindings[solution.free], bindings):
            raise InputError("a reversible loop must have as many rates per molar in each direction")


def _limits(text: str, entry: Document) -> tuple[float, float]:
    least, most = entry.get("min", 0.0), entry.get("max", math.inf)
    if not ({type(least), type(most)} <= {int, float} and 0 <= least < most):
        raise InputError(f"the rate {text!r} needs numbers for min and max, with min the lower")
    if entry.get("fixed") and not least <= entry["rate"] <= most:
        raise InputError(f"the rate {text!r} is fixed outside its limits")
    return float(least), float(most)
