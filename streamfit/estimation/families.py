"""Choosing the family to fit, from the model options and what the record holds."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.model.chain import Model, chain_of
from streamfit.model.family import CACHED_FAMILIES, Family
from streamfit.model.kinds import AUTO, KINDS, Kind, kind_named
from streamfit.model.phases import Phases, parse_phases
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_BATCH, MAX_LABELS


def check_kind(kind: str | None, init: Model | None) -> Kind | None:
    """The kind that `kind` or the starting model gives, or None. Refuses the two if they disagree."""
    if kind == AUTO and init is not None:
        raise InputError("kind auto chooses the model itself, so it takes no starting model")
    named = None if kind in (None, AUTO) else kind_named(kind)
    if init is not None and kind not in (None, init.kind):
        raise InputError(f"the starting model is of kind {init.kind}, not {kind}")
    return named if init is None else KINDS[init.kind]


def check_phases(phases: Phases, init: Model) -> None:
    """Refuse `phases` that differ from those of the starting model."""
    own, wanted = Counter(init.states or [""] * len(init.generator)), parse_phases(phases)
    if own != (dict.fromkeys(own, wanted) if isinstance(wanted, int) else wanted):
        order = ",".join(f"{label}={count}".lstrip("=") for label, count in own.items())
        raise InputError(f"the starting model has the phases {order}, not {phases}; leave out one of the two")


def choose_family(
    events: Events, kind: Kind, phases: int | Mapping[str, int], uncoupled: bool = False
) -> Family:
    """Every model of this kind and order over the labels or batch sizes that the record shows.

    With `uncoupled`, a two-label chain has no jumps within a label, which makes its rates identifiable.
    """
    seen = (
        [] if events.marks is None else [mark for mark in np.unique(events.marks).tolist() if mark != UNSEEN]
    )
    if not kind.has_states:
        if not isinstance(phases, int):
            raise InputError(f"phases by label need a kind with states, not {kind.name}")
        sizes = seen if kind.has_batches and events.form == "times" and seen else [1]
        if sizes[-1] > MAX_BATCH:
            raise InputError(f"the record has a batch of {sizes[-1]}; the limit is {MAX_BATCH}")
        return _full(kind.name, (phases,), (), tuple(sizes))
    labels = sorted(events.labels[mark] for mark in seen)
    if not isinstance(phases, int):
        for label in labels:
            if label not in phases:
                raise InputError(f"the record has the state {label!r}, for which phases gives no number")
        labels = [label for label in phases if label in labels]
    if not 2 <= len(labels) <= MAX_LABELS:
        raise InputError(
            f"a {kind.name} model needs 2 to {MAX_LABELS} distinct states; the record has {len(labels)}"
        )
    counts = tuple(phases if isinstance(phases, int) else phases[label] for label in labels)
    if kind.shares_phases and len(set(counts)) > 1:
        raise InputError("an MMMP has the same number of phases for each label")
    family = _full(kind.name, counts, tuple(labels), ())
    if uncoupled and not kind.modulated and len(labels) == 2:
        return family_of(Model(kind.name, chain_of(family.pattern).visible[None], family.states))
    return family


def with_phases(family: Family, phases: tuple[int, ...]) -> Family:
    """The full family of the same kind, labels and batch sizes, with these phases in each class."""
    sizes = np.flatnonzero(family.allowed[1:].any(axis=(1, 2))) + 1
    return _full(family.kind.name, phases, family.labels, tuple(sizes.tolist()))


# Streams with the same settings share one family, and with it the tables built from it.
_full = lru_cache(maxsize=CACHED_FAMILIES)(Family.full)
family_of = lru_cache(maxsize=CACHED_FAMILIES)(Family)
