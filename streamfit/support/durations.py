"""Durations as users write them: `0.25`, `30us`, `5ms`, `5s`, `2h`."""

import math
import re
from datetime import timedelta
from decimal import Decimal

from streamfit.support.errors import InputError

_SECONDS_IN = {
    "ns": "1e-9",
    "us": "1e-6",
    "µs": "1e-6",
    "μs": "1e-6",
    "ms": "1e-3",
    "": "1",
    "s": "1",
    "m": "60",
    "min": "60",
    "h": "3600",
    "d": "86400",
}
_DURATION = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\D*)")


def parse_duration(text: str | float | timedelta) -> float:
    """Seconds in a duration. A bare number is seconds."""
    text = text.total_seconds() if isinstance(text, timedelta) else text
    match = _DURATION.fullmatch(str(text).strip())
    if match and match[2] in _SECONDS_IN:
        seconds = float(Decimal(match[1]) * Decimal(_SECONDS_IN[match[2]]))
        if math.isfinite(seconds):
            return seconds
    raise InputError(f"{text!r} is not a duration; write it like 0.25, 30us, 5ms, 5s or 2h")


def format_duration(seconds: float) -> str:
    """A duration to three significant digits, in the largest unit that it fills."""
    for unit in ("d", "h", "min", "s", "ms", "us"):
        if seconds >= float(_SECONDS_IN[unit]) * 0.9995:
            return f"{float(f'{seconds / float(_SECONDS_IN[unit]):.3g}'):g} {unit}"
    return f"{seconds * 1e9:.3g} ns"
