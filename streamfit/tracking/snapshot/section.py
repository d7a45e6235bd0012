"""Reading one JSON object of a snapshot, with the type and shape of every value checked."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamfit.support.arrays import Floats

T = TypeVar("T")

_LEAST_TIME, _LARGEST = -(2**63), 2**63 - 1


class Section:
    """Each method raises a `ValueError` that names the value if it is missing or not as expected."""

    def __init__(self, values: object, arrays: Sequence[NDArray[Any]], path: str = "tracker") -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{path} is not an object")
        self.values: dict[str, Any] = values
        self._arrays, self._path = arrays, path

    def require(self, holds: object, key: str, expected: str) -> None:
        if not holds:
            raise ValueError(f"{self._path}.{key} is not {expected}")

    def has(self, key: str) -> bool:
        return self.values.get(key) is not None

    def section(self, key: str) -> "Section":
        return Section(self.values.get(key), self._arrays, f"{self._path}.{key}")

    def sections(self, key: str) -> list["Section"]:
        return [Section(item, self._arrays, f"{self._path}.{key}") for item in self.typed(key, list)]

    def typed(self, key: str, expected: type[T]) -> T:
        value = self.values.get(key)
        if type(value) is not expected:
            raise ValueError(f"{self._path}.{key} is not of the type {expected.__name__}")
        return value

    def list_of(self, key: str, expected: type[T], length: int | None = None) -> list[T]:
        items: list[T] = self.typed(key, list)
        self.require(all(type(item) is expected for item in items), key, f"a list of {expected.__name__}")
        self.require(length in (None, len(items)), key, f"{length} long")
        return items

    def count(self, key: str, least: int = 0, most: int = _LARGEST) -> int:
        value = self.typed(key, int)
        self.require(least <= value <= most, key, "within its range")
        return value

    def time(self, key: str) -> int:
        """In nanoseconds."""
        return self.count(key, _LEAST_TIME)

    def number(self, key: str) -> float:
        value = self.values.get(key)
        self.require(type(value) in (int, float), key, "a number")
        return float(self.values[key])

    def choice(self, key: str, choices: Sequence[T]) -> T:
        self.require(self.values.get(key) in choices, key, "a known word")
        return choices[choices.index(self.values[key])]

    def array(self, key: str, dtype: type[np.generic], *shape: int | None) -> NDArray[Any]:
        """None in the shape stands for any length."""
        array = self.values.get(key)  # a migration gives the array itself
        if not isinstance(array, np.ndarray):
            array = self._arrays[self.section(key).count("array", 0, len(self._arrays) - 1)]
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        if array.dtype != dtype or not fits:
            raise ValueError(f"{self._path}.{key} is not an array of {dtype.__name__} with the shape {shape}")
        return array

    def lone_vectors(self, key: str, name: str) -> list[Floats] | None:
        """For a list of objects that each hold one vector, under `name`, the vectors. None for any other."""
        try:
            vectors = [self._arrays[item[name]["array"]] for item in self.values[key] if len(item) == 1]
        except (LookupError, TypeError):
            return None
        are_vectors = all(vector.ndim == 1 and vector.dtype.kind == "f" for vector in vectors)
        return vectors if are_vectors and len(vectors) == len(self.typed(key, list)) else None

    def rates(self, key: str, *shape: int | None) -> Floats:
        rates = self.array(key, np.float64, *shape)
        self.require(np.isfinite(rates).all() and (rates >= 0).all(), key, "finite and positive")
        return rates

    def fill(self, records: Any, keys: Sequence[str]) -> None:
        """Set these fields of a kernel's record, which has them in this order at its end."""
        for key, name in zip(keys, records.dtype.names[-len(keys) :], strict=True):
            field = records[name]
            if field.ndim > 1:
                field[0] = self.array(
                    key, np.int64 if field.dtype.kind == "i" else np.float64, field.shape[1]
                )
            else:
                field[0] = self.typed(key, type(field.item(0)))


def write_record(records: Any, keys: Sequence[str]) -> dict[str, Any]:
    """The last fields of a kernel's record, under these keys."""
    fields = (records[name] for name in records.dtype.names[-len(keys) :])
    return {
        key: field[0].astype(np.int64 if field.dtype.kind == "i" else np.float64)
        if field.ndim > 1
        else field.item(0)
        for key, field in zip(keys, fields, strict=True)
    }
