"""Caching a value that is worked out from inputs that never change."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class computed_once(Generic[T]):
    """As `cached_property`, whose lock in Python 3.11 would make every stream wait for a slow one."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, owner: object, _: type) -> T:
        value = owner.__dict__[self._compute.__name__] = self._compute(owner)
        return value
