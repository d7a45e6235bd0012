"""Users' arrays as checked vectors. Each error names the first bad entry."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfit.errors import InputError
from streamfit.model.arrays import Codes, Floats
from streamfit.model.document import UNSEEN, UNSEEN_LABEL


def finite_vector(name: str, values: ArrayLike) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    try:
        vector = np.array(array, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"each {name} must be a number") from None
    if vector.ndim != 1:
        raise InputError(f"expected a flat list with one {name} for each event, not the shape {vector.shape}")
    if not np.isfinite(vector).all():
        raise InputError(f"{name} {np.isfinite(vector).argmin()} is not a finite number")
    return vector


def encode_labels(marks: ArrayLike) -> tuple[Codes, tuple[str, ...]]:
    array = np.ravel(np.asarray(marks))
    distinct, codes = np.unique(array.astype(str) if array.dtype.kind in "OS" else array, return_inverse=True)
    return codes.astype(np.int32), tuple(map(_label_text, distinct.tolist()))


def _label_text(value: Any) -> str:
    # A column read as floats or flags should still meet a model whose labels are "0" and "1".
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    return str(value)


def duration_vector(name: str, values: ArrayLike) -> Floats:
    lengths = finite_vector(name, values)
    if (lengths < 0).any():
        raise InputError(f"{name} {(lengths < 0).argmax()} is negative")
    return lengths


def interval_vector(values: ArrayLike, rows: int) -> Floats:
    lengths = finite_vector("interval", np.atleast_1d(values))
    if (lengths <= 0).any():
        raise InputError(f"interval {(lengths <= 0).argmax()} is not positive")
    if len(lengths) not in (1, rows):
        raise InputError(f"there are {rows} rows but {len(lengths)} intervals")
    return np.broadcast_to(lengths, rows).copy()


def whole_numbers(name: str, values: ArrayLike, least: int) -> Codes:
    numbers = finite_vector(name, values)
    bad = (numbers != np.rint(numbers)) | (numbers < least) | (numbers >= UNSEEN)
    if bad.any():
        raise InputError(f"{name} {bad.argmax()} is {numbers[bad][0]:g}, not a whole number from {least} up")
    return numbers.astype(np.int32)


def encode_states(states: ArrayLike) -> tuple[Codes, tuple[str, ...]]:
    codes, texts = encode_labels(states)
    if "" in texts:
        raise InputError(f"event {(codes == texts.index('')).argmax()} has no state")
    labels = tuple(text for text in texts if text != UNSEEN_LABEL)
    table = np.array([UNSEEN if text == UNSEEN_LABEL else labels.index(text) for text in texts], np.int32)
    return table[codes], labels


def segment_starts(segments: ArrayLike | None, rows: int) -> list[int]:
    if segments is None:
        return []
    names = np.ravel(np.asarray(segments))
    if len(names) != rows:
        raise InputError(f"there are {rows} rows but {len(names)} segment values")
    return [int(row) + 1 for row in np.flatnonzero(names[1:] != names[:-1])]
