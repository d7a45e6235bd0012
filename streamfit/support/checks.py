"""Single arguments as checked numbers."""

from numbers import Integral, Real
from typing import Any

from streamfit.support.errors import InputError


def whole_number(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not least <= value <= most:
        span = f"{least:,} or more" if most > 1e18 else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number, {span}; not {value!r}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)
