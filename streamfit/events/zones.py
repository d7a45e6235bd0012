"""Time zones by name."""

from datetime import tzinfo

from dateutil import tz

from streamfit.support.errors import InputError


def find_zone(name: object) -> tzinfo:
    zone = tz.gettz(name) if name and isinstance(name, str) else None
    if zone is None:
        raise InputError(f"--timezone must be a name such as Europe/Berlin or UTC; not {name!r}")
    return zone
