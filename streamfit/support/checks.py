"""Single arguments as checked numbers."""

from numbers import Integral, Real
from typing import Any

from streamfit.support.durations import parse_duration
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


def duration_or_word(name: str, value: float | str, words: tuple[str, ...]) -> float | str:
    """One of the words, or a positive number of seconds."""
    if value in words:
        return value
    try:
        seconds = parse_duration(value)
    except InputError:
        seconds = 0.0
    if not seconds > 0:
        listed = f"{', '.join(words)} or " if words else ""
        raise InputError(f"{name} must be {listed}a duration such as 5ms; not {value!r}")
    return seconds


def duration_or_zero(name: str, value: float | str | None) -> float:
    """Seconds, where zero, None and `off` are the same."""
    seconds = "off" if value is None or value in (0, "0") else duration_or_word(name, value, ("off",))
    return 0.0 if isinstance(seconds, str) else seconds
