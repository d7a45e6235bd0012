"""Concentrations as users write them: `10uM`, `100nM`, or a number of moles a litre."""

import re
from decimal import Decimal

from streamfit.support.errors import InputError

_MOLAR_IN = {"M": "1", "mM": "1e-3", "uM": "1e-6", "µM": "1e-6", "μM": "1e-6", "nM": "1e-9", "pM": "1e-12"}
_CONCENTRATION = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\D*)")
LEAST_MOLAR, MOST_MOLAR = 1e-15, 100.0


def parse_concentration(text: object) -> float:
    """Moles a litre."""
    match = _CONCENTRATION.fullmatch(str(text).strip())
    if not match or (unit := match[2] or "M") not in _MOLAR_IN:
        raise InputError(f"{text!r} is not a concentration; write it like 100nM, 10uM, 1mM or 1e-5")
    molar = float(Decimal(match[1]) * Decimal(_MOLAR_IN[unit]))
    if not LEAST_MOLAR <= molar <= MOST_MOLAR:
        raise InputError(f"a concentration must be from {LEAST_MOLAR:g} to {MOST_MOLAR:g} M, not {text!r}")
    return molar


def format_concentration(molar: float) -> str:
    unit = next((unit for unit in ("M", "mM", "uM", "nM") if molar >= float(_MOLAR_IN[unit])), "pM")
    return f"{molar / float(_MOLAR_IN[unit]):.4g} {unit}"
