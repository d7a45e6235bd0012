"""The outlook's forecaster in a snapshot."""

import numpy as np

from streamfit.outlook.forecast import STATE, Forecaster
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.section import Section, write_record

_SIGNED = ("targets", "products", "trials", "published")
_KEYS = STATE.names or ()


def write_forecaster(forecaster: Forecaster) -> Document:
    return write_record(np.frombuffer(forecaster.state, STATE), _KEYS)


def read_forecaster(stored: Section, fresh: Forecaster) -> Forecaster:
    """`fresh` is a new one with the saved settings."""
    state = np.zeros(1, STATE)
    stored.count("counted", 0, 1)
    stored.count("gaps")
    stored.fill(state, _KEYS)
    for key in _KEYS:
        stored.require(np.isfinite(state[key]).all(), key, "finite")
        stored.require(key in _SIGNED or (state[key] >= 0).all(), key, "positive")
    stored.require(state["errors"].any(), "errors", "a distribution")
    stored.require((state["exceeded"] <= state["judged"]).all(), "exceeded", "within its range")
    forecaster = Forecaster(fresh.horizon, state.tobytes())
    stored.require(forecaster.has_sound_trials(), "trials", "within its range")
    return forecaster
