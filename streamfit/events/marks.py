"""Marks: what an event shows beside its time."""

from typing import Any, Literal

# What a stream's marks stand for: nothing, the size of a batch, or the state entered.
Marking = Literal["none", "size", "state"]

# The label that says only "the dwell ended".
UNSEEN_LABEL = "?"
# The mark of an event whose state or count was not observed. No label or count reaches it.
UNSEEN = 2**31 - 1


def label_text(value: Any) -> str:
    """A column read as floats or flags should still meet a model whose labels are "0" and "1"."""
    if value is None or value != value:
        return ""
    plain = value.item() if getattr(value, "shape", None) == () else value  # a NumPy scalar
    if isinstance(plain, bool) or (isinstance(plain, float) and plain.is_integer()):
        return str(int(plain))
    return str(value)
