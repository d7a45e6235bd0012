"""Choosing the family to fit, from the model options and what the record holds."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal

import numpy as np

from streamfit.errors import InputError
from streamfit.model.chain import Model
from streamfit.model.document import KINDS, MAX_BATCH, MAX_LABELS, MAX_PHASES, STATE_KINDS, UNSEEN
from streamfit.model.events import Events
from streamfit.model.family import Family

Phases = int | str | Mapping[str, int]


def parse_phases(phases: Phases) -> int | dict[str, int] | Literal["auto"]:
    """A number for every class, one for each label (`1=1,0=2`), or `auto`."""
    if phases == "auto":
        return "auto"
    try:
        if isinstance(phases, str) and "=" in phases:
            pairs = [part.rsplit("=", 1) for part in phases.split(",")]
            phases = {label.strip(): int(count) for label, count in pairs}
        if isinstance(phases, Mapping):
            by_label = {str(label): int(str(count)) for label, count in phases.items()}
            if len(by_label) > 1 and all(1 <= count <= MAX_PHASES for count in by_label.values()):
                return by_label
        elif 1 <= int(str(phases)) <= MAX_PHASES:
            return int(phases)
    except ValueError:
        pass
    raise InputError(f"phases must be 1 to {MAX_PHASES}, auto, or by label as in 1=1,0=2; not {phases!r}")


def check_kind(kind: str | None, init: Model | None) -> str | None:
    """The kind that the options settle, if they do."""
    if kind is not None and kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    if init is not None and kind not in (None, init.kind):
        raise InputError(f"the starting model is of kind {init.kind}, not {kind}")
    return kind if init is None else init.kind


def check_phases(phases: Phases, init: Model) -> None:
    """Refuse an order that the starting model, which decides it, does not have."""
    own, wanted = Counter(init.states or [""] * len(init.generator)), parse_phases(phases)
    if own != (dict.fromkeys(own, wanted) if isinstance(wanted, int) else wanted):
        order = ",".join(f"{label}={count}".lstrip("=") for label, count in own.items())
        raise InputError(f"the starting model has the phases {order}, not {phases}; leave out one of the two")


def default_kind(events: Events) -> str:
    if events.labels:
        return "bivariate"
    return "mmpp" if events.marks is None or events.form == "counts" else "bmap"


def choose_family(
    events: Events, kind: str, phases: int | Mapping[str, int], uncoupled: bool = False
) -> Family:
    """Every model of this kind and order over the labels or batch sizes that the record shows.

    With `uncoupled`, a two-label chain has no jumps within a label, which makes its rates identifiable.
    """
    seen = (
        [] if events.marks is None else [mark for mark in np.unique(events.marks).tolist() if mark != UNSEEN]
    )
    if kind not in STATE_KINDS:
        if not isinstance(phases, int):
            raise InputError(f"phases by label need a kind with states, not {kind}")
        sizes = seen if kind == "bmap" and events.form == "times" and seen else [1]
        if sizes[-1] > MAX_BATCH:
            raise InputError(f"the record has a batch of {sizes[-1]}; the limit is {MAX_BATCH}")
        return _full(kind, (phases,), (), tuple(sizes))
    labels = sorted(events.labels[mark] for mark in seen)
    if not isinstance(phases, int):
        for label in labels:
            if label not in phases:
                raise InputError(f"the record has the state {label!r}, for which phases gives no number")
        labels = [label for label in phases if label in labels]
    if not 2 <= len(labels) <= MAX_LABELS:
        raise InputError(
            f"a {kind} model needs 2 to {MAX_LABELS} distinct states; the record has {len(labels)}"
        )
    counts = tuple(phases if isinstance(phases, int) else phases[label] for label in labels)
    if kind == "mmmp" and len(set(counts)) > 1:
        raise InputError("an MMMP has the same number of phases for each label")
    family = _full(kind, counts, tuple(labels), ())
    if uncoupled and kind == "bivariate" and len(labels) == 2:
        return family_of(Model(kind, family.pattern._visible[None], family.states))
    return family


def with_phases(family: Family, phases: tuple[int, ...]) -> Family:
    """The full family of the same kind, labels and batch sizes, with these phases in each class."""
    sizes = np.flatnonzero(family.allowed[1:].any(axis=(1, 2))) + 1
    return _full(family.kind, phases, family.labels, tuple(sizes.tolist()))


# Streams with the same settings share one family, and with it the tables built from it.
_full = lru_cache(maxsize=256)(Family.full)
family_of = lru_cache(maxsize=256)(Family)
