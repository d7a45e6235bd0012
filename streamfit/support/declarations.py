"""Declaring a setting once: its type and default, with its check and its flag as annotations.

seed: Annotated[int, whole(0), Flag("model", "N", "Seed of the starting points.")] = 0
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from streamfit.support.checks import duration_or_word, duration_or_zero, real_number, whole_number
from streamfit.support.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Flag:
    """Makes a setting an option of every command that takes its `group`."""

    group: str
    metavar: str | None  # None for a switch
    help: str
    shown_default: str | None = None  # where the field's own default would not explain itself
    spelling: str | None = None  # where it is not the field's name with dashes


@dataclass(frozen=True)
class Check:
    """Turns (name, value as given) into the one form that is stored and compared, or raises `InputError`."""

    normalise: Callable[[str, Any], Any]


def annotated_with(declared: type, marker: type[T]) -> Iterator[tuple[str, Any, T]]:
    """The name, plain type and marker of each of the class's settings that has such a marker."""
    for name, annotation in inspect.get_annotations(declared).items():
        for found in getattr(annotation, "__metadata__", ()):
            if isinstance(found, marker):
                yield name, annotation.__origin__, found


def apply_checks(settings: object) -> None:
    """Normalise the fields of a frozen dataclass. A default that is not text stays as it is."""
    for name, _, check in annotated_with(type(settings), Check):
        value = getattr(settings, name)
        if value is not getattr(type(settings), name) or isinstance(value, str):
            object.__setattr__(settings, name, check.normalise(name, value))


def whole(least: int, most: int = 2**63 - 1) -> Check:
    return Check(lambda name, value: whole_number(name, value, least, most))


def one_of(*choices: object) -> Check:
    def normalise(name: str, value: Any) -> object:
        if value not in choices:
            listed = " or ".join(str(choice).lower() for choice in choices)
            raise InputError(f"{name} must be {listed}, not {value!r}")
        return choices[choices.index(value)]

    return Check(normalise)


def duration_or(*words: str) -> Check:
    return Check(lambda name, value: duration_or_word(name, value, words))


REAL = Check(real_number)
SWITCH = one_of(True, False)
DURATION_OR_ZERO = Check(duration_or_zero)
