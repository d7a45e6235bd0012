"""The one table of model kinds. Other code asks a kind what it is like, and never tests its name."""

from typing import NamedTuple

from streamfit.events.marks import Marking
from streamfit.support.errors import InputError


class Kind(NamedTuple):
    name: str
    marking: Marking
    # The hidden phase sets the rates of events and runs on by itself: no event changes it.
    modulated: bool

    @property
    def has_states(self) -> bool:
        return self.marking == "state"

    @property
    def has_batches(self) -> bool:
        return self.marking == "size"

    @property
    def shares_phases(self) -> bool:
        """Whether one hidden chain runs under all labels, so that each label has the same phases."""
        return self.has_states and self.modulated


# The first kind with each marking is the default for events that have it.
KINDS = {
    kind.name: kind
    for kind in (
        Kind("mmpp", "none", modulated=True),  # Markov-modulated Poisson process
        Kind("map", "none", modulated=False),  # Markovian arrival process
        Kind("bmap", "size", modulated=False),  # batch Markovian arrival process
        Kind("bivariate", "state", modulated=False),  # a chain of which only each state's label is seen
        Kind("mmmp", "state", modulated=True),  # Markov-modulated Markov process
    )
}
# In place of a kind: the events' marks decide it, or for plain arrivals, what predicts them best.
AUTO = "auto"


def kind_named(name: object) -> Kind:
    if not isinstance(name, str) or name not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)} or {AUTO}, not {name!r}")
    return KINDS[name]


def default_kind(marking: Marking) -> Kind:
    return next(kind for kind in KINDS.values() if kind.marking == marking)
