"""The outlook's incidents in a snapshot."""

from streamfit.outlook.incidents import IncidentDetector
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.section import Section


def write_incidents(incidents: IncidentDetector) -> Document:
    return {}


def read_incidents(stored: Section, fresh: IncidentDetector) -> IncidentDetector:
    """`fresh` is a new one with the saved settings."""
    return fresh
