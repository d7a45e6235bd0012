"""Names for the array types that the layers exchange."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Document = dict[str, Any]


def finite_or_none(values: Any) -> Any:
    """A number or array as JSON holds it: plain lists, with None for NaN and infinity."""
    array = np.asarray(values, dtype=np.float64)
    finite = np.isfinite(array)
    if finite.all():
        return array.tolist()
    boxed = array.astype(object)
    boxed[~finite] = None
    return boxed.tolist()


def are_rates(values: Floats, *shape: int) -> bool:
    """Whether none is negative or not finite, and they have this shape, or else are a vector."""
    return values.shape == (shape or (values.size,)) and bool(((values >= 0) & (values < np.inf)).all())
