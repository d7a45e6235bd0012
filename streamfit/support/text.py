"""Names and numbers as people read them, in a terminal or in a report."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def format_value(value: Any, digits: int = 6) -> str:
    """A value of a JSON document, to this many significant digits."""
    if value is None:
        return "unknown"
    if isinstance(value, Mapping):
        return ", ".join(f"{printable(label)}: {format_value(part, 4)}" for label, part in value.items())
    if isinstance(value, float):
        return f"{value:,.1f}" if 10**digits <= abs(value) < 1e12 else f"{value:,.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else printable(str(value))


def format_standard_error(error: float) -> str:
    """Two significant digits, since a standard error is itself an estimate."""
    return f"± {float(f'{error:.2g}'):,g}"
