"""Users' arguments as checked numbers and vectors. Each error names the first bad entry."""

import math
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfit.events.marks import UNSEEN, UNSEEN_LABEL, label_text
from streamfit.support.arrays import Codes, Floats
from streamfit.support.durations import parse_duration
from streamfit.support.errors import InputError

# With fewer events, chance disorder cannot be told from gaps.
_FEWEST_TO_JUDGE = 32
# Values that all exceed this are times, not gaps. It is about three years, below any recent epoch time.
_LONGEST_PLAUSIBLE_GAP = 1e8
# The range of the share of gaps that are below the one before. Independent gaps give one half.
_LEAST_FALLING_SHARE, _MOST_FALLING_SHARE = 0.25, 0.75
# Values whose rank correlates with their position by more than this are times with some disorder.
_RISING_CORRELATION = 0.9
# The Kolmogorov-Smirnov distance from uniform that shuffled times may have, beyond sampling noise. Gaps crowd
# near zero, and so lie further off.
_SHUFFLED_TIMES_DISTANCE = 0.12


def as_array(name: str, values: ArrayLike, nulls: bool = False) -> NDArray[Any]:
    """At least one dimension, with Python's dates and durations as numpy's, and nothing masked."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} {np.ma.asarray(values).mask.argmax()} is masked; leave it out")
    values = values if nulls else _of_column(name, values)
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError:
        raise InputError(f"expected a flat list with one {name} for each event") from None
    if array.dtype.kind == "O" and array.size:
        # pandas' own times and durations have nanoseconds, which Python's lack.
        for exact in ("to_datetime64", "to_timedelta64"):
            if all(hasattr(value, exact) for value in array.flat):
                return np.array([getattr(value, exact)() for value in array.flat])
        if all(isinstance(value, datetime) for value in array.flat):
            utc = [
                value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value for value in array.flat
            ]
            return np.array(utc, "M8[us]")
        if all(isinstance(value, timedelta) for value in array.flat):
            return array.astype("m8[us]")
    return array


def _of_column(name: str, column: Any) -> Any:
    """A pandas, Polars or Arrow column with zoned times as UTC, and no nulls. No library is imported."""
    find_nulls = getattr(column, "isna", None) or getattr(column, "is_null", None)
    if find_nulls is None or np.ndim(nulls := np.asarray(find_nulls())) != 1:
        return column
    dtype = getattr(column, "dtype", None)
    # In plain floats a NaN is judged as in any array: among counts it stands for a missing one.
    if nulls.any() and not (isinstance(dtype, np.dtype) and dtype.kind == "f"):
        raise InputError(f"{name} {nulls.argmax()} is missing (null); drop or fill such rows")
    if dtype is not None and getattr(dtype, "tz", None) is not None:
        return column.to_numpy(dtype=f"datetime64[{dtype.unit}]")
    return column


def look_like_gaps(seconds: Floats) -> bool:
    """Whether values given as times are more likely the gaps between events.

    Gaps fall about as often as they rise. So do shuffled times, but those fill their range evenly.
    """
    if len(seconds) < _FEWEST_TO_JUDGE or not 0 <= seconds.min() < _LONGEST_PLAUSIBLE_GAP:
        return False
    if not _LEAST_FALLING_SHARE < np.mean(seconds[1:] < seconds[:-1]) < _MOST_FALLING_SHARE:
        return False
    ranks = seconds.argsort(kind="stable")
    if np.corrcoef(ranks, np.arange(len(seconds)))[0, 1] > _RISING_CORRELATION:
        return False
    shares = (seconds[ranks] - seconds.min()) / np.ptp(seconds)
    return bool(
        abs(shares - np.linspace(0, 1, len(seconds))).max()
        > _SHUFFLED_TIMES_DISTANCE + 1 / math.sqrt(len(seconds))
    )


def refuse_gaps(seconds: Floats) -> None:
    if look_like_gaps(seconds):
        raise InputError("the times do not rise, so they look like gaps; use Events.from_gaps, or sort them")


def finite_vector(name: str, values: ArrayLike) -> Floats:
    array = as_array(name, values)
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    try:
        vector = np.array(array, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"each {name} must be a number") from None
    if vector.ndim != 1:
        raise InputError(f"expected a flat list with one {name} for each event, not the shape {vector.shape}")
    if array.dtype.kind == "M":
        raise InputError(f"each {name} must be a number or a duration, not a date")
    if not np.isfinite(vector).all():
        raise InputError(f"{name} {np.isfinite(vector).argmin()} is not a finite number")
    return vector


def encode_labels(marks: ArrayLike) -> tuple[Codes, tuple[str, ...]]:
    """Each mark as an index into the distinct marks, and those as text."""
    array = as_array("state", marks).ravel()
    if array.dtype.kind == "O":
        array = np.array([label_text(value) for value in array], str)
    distinct, codes = np.unique(array.astype(str) if array.dtype.kind == "S" else array, return_inverse=True)
    return codes.astype(np.int32), tuple(map(label_text, distinct.tolist()))


def duration_vector(name: str, values: ArrayLike) -> Floats:
    lengths = finite_vector(name, values)
    if (lengths < 0).any():
        raise InputError(f"{name} {(lengths < 0).argmax()} is negative")
    return lengths


def interval_vector(values: ArrayLike, rows: int) -> Floats:
    lengths = finite_vector("interval", parse_duration(values) if isinstance(values, str) else values)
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
    """As `encode_labels`, but an empty state is refused, and the label of an unseen one becomes UNSEEN."""
    codes, texts = encode_labels(states)
    if "" in texts:
        raise InputError(f"event {(codes == texts.index('')).argmax()} has no state")
    labels = tuple(text for text in texts if text != UNSEEN_LABEL)
    table = np.array([UNSEEN if text == UNSEEN_LABEL else labels.index(text) for text in texts], np.int32)
    return table[codes], labels


def segment_starts(segments: ArrayLike | None, rows: int) -> list[int]:
    """The rows at which a new segment starts, other than row 0."""
    if segments is None:
        return []
    names = as_array("segment", segments).ravel()
    if (names != names).any():
        raise InputError(f"segment {(names != names).argmax()} is not a number")
    if len(names) != rows:
        raise InputError(f"there are {rows} rows but {len(names)} segment values")
    return [int(row) + 1 for row in np.flatnonzero(names[1:] != names[:-1])]
