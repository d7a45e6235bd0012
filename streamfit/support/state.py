"""How a class declares the state that snapshots keep. `tracking/snapshot/codec.py` stores it.

State is the annotated fields of a dataclass or a `NamedTuple`, and each field's name is its stored key. A
field that an older snapshot lacks takes the value that a new stream has. A kernel's record is declared as
`Annotated[bytes, DTYPE]`, or as `Annotated[Any, DTYPE]` for an array of one, and follows the same rule.

A class may have two more methods. `check()` raises a `ValueError` unless restored values are safe for kernels
to use, and `compacted()` gives a copy without what need not be stored.
"""

from typing import Annotated, TypeVar

T = TypeVar("T")

FROM_SETTINGS, SIGNED = "from settings", "signed"

# A field that follows from the settings, and so is not stored.
FromSettings = Annotated[T, FROM_SETTINGS]
# In nanoseconds. Any other `int` is a count, and is refused if it is negative.
Time = Annotated[int, SIGNED]


def require(holds: object, expected: str) -> None:
    if not holds:
        raise ValueError(f"must have {expected}")
