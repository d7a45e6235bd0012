"""Which tracker settings a stream gets, by its name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from streamfit.formats.models import with_starting_model
from streamfit.support.errors import InputError
from streamfit.tracking.settings import TrackerSettings

_TYPES = {field.name: get_args(field.type)[0] for field in fields(TrackerSettings)}
MODEL_KEYS = (*_TYPES, "concentration")


class Profiles:
    """The common model settings, and overrides of which the first whose `match` fits a name applies."""

    def __init__(self, common: Mapping[str, Any], overrides: Sequence[Mapping[str, Any]] = ()) -> None:
        self._default = _tracker_settings(common, "in the model settings")
        self._by_pattern: dict[str, TrackerSettings] = {}
        for override in overrides:
            values = {**common, **override}
            pattern = values.pop("match", None)
            if not isinstance(pattern, str) or not pattern:
                raise InputError('each [[streams]] table needs a pattern, such as match = "eth*"')
            if pattern in self._by_pattern:
                raise InputError(f"two [[streams]] tables match {pattern!r}; only the first would apply")
            self._by_pattern[pattern] = _tracker_settings(values, f"for streams that match {pattern!r}")

    def of(self, stream: str) -> TrackerSettings:
        for pattern, settings in self._by_pattern.items():
            if fnmatchcase(stream, pattern):
                return settings
        return self._default

    def all(self) -> list[TrackerSettings]:
        return [self._default, *self._by_pattern.values()]


def check_keys(
    given: Iterable[str], known: Sequence[str], where: str, elsewhere: Mapping[str, str] | None = None
) -> None:
    """Refuse an unknown key, naming the nearest right one and, if it belongs elsewhere, the place."""
    places = {**{key: f" {place}" for key, place in (elsewhere or {}).items()}, **dict.fromkeys(known, "")}
    for key in given:
        if key not in known:
            nearest = get_close_matches(key.lower(), places, 1, 0.5)
            advice = (
                f"did you mean {nearest[0]!r}{places[nearest[0]]}?"
                if nearest
                else f"the settings are {', '.join(known)}"
            )
            raise InputError(f"unknown setting {key!r} {where}; {advice}")


def explain(error: ValidationError, key: str | None = None) -> str:
    """Pydantic's first complaint, as one line."""
    problem = error.errors()[0]
    name = key or ".".join(map(str, problem["loc"]))
    if problem["type"] == "value_error":
        return f"{name}: {problem['ctx']['error']}"
    return f"{name}: {problem['msg'][0].lower()}{problem['msg'][1:]}, not {problem['input']!r}"


def _tracker_settings(values: Mapping[str, Any], where: str) -> TrackerSettings:
    check_keys(values, MODEL_KEYS, where)
    try:
        given = with_starting_model(values)
        return TrackerSettings(**{key: _typed(key, value) for key, value in given.items()})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _typed(key: str, value: Any) -> Any:
    """The value as its field's type; variables hold only text."""
    if key == "init":
        return value
    if isinstance(value, bool) and _TYPES[key] is not bool:
        raise InputError(f"{key} cannot be {str(value).lower()}")
    try:
        return TypeAdapter(_TYPES[key]).validate_python(value)
    except ValidationError as error:
        raise InputError(explain(error, key)) from None
