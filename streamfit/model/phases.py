"""The order of a model, as users give it."""

from collections.abc import Mapping
from typing import Literal

from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_PHASES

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
