"""The outlook's incidents in a snapshot."""

import numpy as np

from streamfit.outlook.incidents import KINDS, MEASURES, STATE, IncidentDetector
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.section import Section, write_record

_SIGNED = ("clock", "log_rates", "held", "usual", "direction", "since")
_KEYS = STATE.names or ()


def write_incidents(incidents: IncidentDetector) -> Document:
    return write_record(np.frombuffer(incidents.state, STATE), _KEYS)


def read_incidents(stored: Section, fresh: IncidentDetector) -> IncidentDetector:
    """`fresh` is a new one with the saved settings."""
    state = np.zeros(1, STATE)
    for key in _KEYS:
        if STATE[key].kind == "i":
            stored.count(key)
    stored.fill(state, _KEYS)
    for key in _KEYS:
        stored.require(np.isfinite(state[key]).all(), key, "finite")
        stored.require(key in _SIGNED or (state[key] >= 0).all(), key, "positive")
    stored.count("measure", 0, MEASURES - 1)
    if stored.count("kind", 0, len(KINDS) - 1):
        stored.require(stored.number("usual_time") > 0, "usual_time", "positive")
    return fresh._replace(state=state.tobytes())
