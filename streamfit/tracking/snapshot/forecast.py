"""The outlook's forecaster in a snapshot."""

from streamfit.outlook.forecast import Forecaster
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.section import Section


def write_forecaster(forecaster: Forecaster) -> Document:
    return {}


def read_forecaster(stored: Section, fresh: Forecaster) -> Forecaster:
    """`fresh` is a new one with the saved settings."""
    return fresh
