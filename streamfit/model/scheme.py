"""A kinetic scheme as people write it: named states with their labels, and the transitions between them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamfit.model.chain import Model
from streamfit.model.constraints import Constraints, Jump
from streamfit.support.arrays import Document
from streamfit.support.errors import InputError

SCHEME_FORMAT = "streamfit.scheme/1"
_RATE_KEYS = ("rate", "fixed", "per_molar", "min", "max")


def model_of_scheme(scheme: Mapping[str, Any]) -> Model:
    """The starting model of a parsed scheme file (see docs/ion-channels.md), at a concentration of 1 M."""
    _refuse_unknown_keys(scheme, ("format", "states", "rates", "reversible"), "the scheme")
    if scheme.get("format", SCHEME_FORMAT) != SCHEME_FORMAT:
        raise InputError(
            f"cannot read the scheme format {scheme['format']!r}; this version reads {SCHEME_FORMAT}"
        )
    states, listed = scheme.get("states"), scheme.get("rates")
    if not (isinstance(states, Mapping) and isinstance(listed, Mapping)):
        raise InputError('a scheme needs [states], as in O = "1", and [rates], as in "O -> C" = 1000')
    if not isinstance(scheme.get("reversible", False), bool):
        raise InputError("reversible must be true or false")
    names = list(states)
    rates, entries = np.zeros((len(names), len(names))), dict[Jump, Document]()
    for text, value in listed.items():
        entry, jump = dict(value) if isinstance(value, Mapping) else {"rate": value}, named_jump(text, names)
        if jump in entries:
            raise InputError(f"the rate {text!r} is given twice")
        _refuse_unknown_keys(
            entry, ("same_as", "times") if "same_as" in entry else _RATE_KEYS, f"the rate {text!r}"
        )
        number = entry.get("times", 1) if "same_as" in entry else entry.get("rate")
        if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number < 1e300:
            raise InputError(f"the rate {text!r} needs a positive number")
        rates[jump], entries[jump] = number, entry
    tied = [
        (jump, named_jump(entry["same_as"], names)) for jump, entry in entries.items() if "same_as" in entry
    ]
    for jump, source in tied:
        if "rate" not in entries.get(source, {}):
            raise InputError(
                f"same_as must name a transition with a rate of its own: {entries[jump]['same_as']!r}"
            )
        rates[jump] *= rates[source]
    fixed = tuple(jump for jump, entry in entries.items() if entry.get("fixed"))
    constraints = Constraints(fixed, tuple(tied), scheme.get("reversible", False))
    if any(constraints):
        # Reversibility sets one rate in each loop from the others.
        solution = constraints.solve(rates)
        rates[rates > 0] = solution.expand(rates[rates > 0][solution.free])
    generator = rates - np.diag(rates.sum(axis=1))
    document = {"kind": "bivariate", "states": list(states.values()), "generator": generator, "names": names}
    return Model.from_document(
        document | ({"constraints": constraints.to_document()} if any(constraints) else {})
    )


def named_jump(text: object, names: list[str]) -> Jump:
    ends = [end.strip() for end in re.split("->|→", str(text))]
    if len(ends) != 2 or ends[0] == ends[1] or not set(ends) <= set(names):
        raise InputError(f'{text!r} is not "FROM -> TO" between two of the states {", ".join(names)}')
    return names.index(ends[0]), names.index(ends[1])


def _refuse_unknown_keys(table: Mapping[str, Any], known: tuple[str, ...], where: str) -> None:
    for key in table.keys() - set(known):
        raise InputError(f"{where} has the key {key!r}; it takes {', '.join(known)}")
