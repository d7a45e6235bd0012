"""What a reader says of a record that was taken in several sweeps."""

from streamfit.formats.charsets import Warn


def note_sweeps(sweeps: int, noun: str, warn: Warn) -> None:
    """`noun` is the format's own word for its sweeps."""
    if sweeps > 1:
        warn(f"the file has {sweeps:,} {noun}, with a break between each and the next")
