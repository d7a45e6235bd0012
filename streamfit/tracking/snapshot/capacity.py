"""The outlook's adviser in a snapshot."""

from streamfit.outlook.capacity import Adviser
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.section import Section


def write_adviser(adviser: Adviser) -> Document:
    return {}


def read_adviser(stored: Section, fresh: Adviser) -> Adviser:
    """`fresh` is a new one with the saved settings."""
    return fresh
