"""The abbreviations by which logs and exports name a time zone."""

from streamfit.formats.charsets import Warn

ZONE_HOURS = {
    "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MET": 1, "MEST": 2, "EET": 2, "EEST": 3, "MSK": 3,
    "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "IDT": 3, "PKT": 5, "IST": 5.5, "WIB": 7, "ICT": 7, "HKT": 8,
    "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13, "NST": -3.5, "NDT": -2.5, "BRT": -3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6,
    "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip
# Also the names of zones in China, Cuba, Ireland, Israel, Arabia and the Philippines.
_AMBIGUOUS = {"CST", "CDT", "IST", "AST", "PST"}


def named_offset(name: str, has_timezone: bool, warn: Warn) -> int | None:
    """Seconds east of Greenwich, or None if --timezone is to settle a name that several zones share."""
    if name in _AMBIGUOUS:
        if has_timezone:
            return None
        warn(f"{name} names several zones and was read as UTC{ZONE_HOURS[name]:+g}; --timezone settles it")
    return int(ZONE_HOURS[name] * 3600)
