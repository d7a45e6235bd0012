"""All that `describe` says of a model."""

import math

import numpy as np

from streamfit.analysis.moments import dispersion_over, gap_statistics, summarise, until_next_event
from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model
from streamfit.support.arrays import Document, finite_or_none
from streamfit.support.errors import InputError

# Lags of the gaps' autocorrelation, spread to show both short and long memory.
_LAGS = (1, 2, 3, 5, 10, 20, 50, 100, 1000)
# Windows for the index of dispersion, as powers of ten of the mean gap.
_WINDOW_DECADES = range(-1, 7)


def describe_model(model: Model, shut_state: str | None = None) -> Document:
    """The summary, correlations by lag, burstiness by time scale, and gap and dwell distributions."""
    mean, _, correlations = gap_statistics(model, max(_LAGS))
    windows = [10.0 ** (round(math.log10(mean)) + decade) for decade in _WINDOW_DECADES]
    description = {
        "kind": model.kind,
        **summarise(model),
        "autocorrelation": [{"lag": lag, "value": finite_or_none(correlations[lag - 1])} for lag in _LAGS],
        "dispersion": [
            {"window": window, "value": finite_or_none(dispersion_over(model, window))} for window in windows
        ],
        "gap": _describe_duration(model, None),
    }
    return description | describe_states(model, shut_state)


def describe_states(model: Model, shut_state: str | None = None) -> Document:
    """The open probability and each label's dwells; nothing for a model of arrivals.

    The shut state is "0" unless it is named. With no such state the open probability is None.
    """
    if shut_state is not None and shut_state not in model.labels:
        raise InputError(f"--shut-state must be one of the model's states, not {shut_state!r}")
    if not model.labels:
        return {}
    is_open = np.array(model.states) != (shut_state or "0")
    return {
        "open_probability": None if is_open.all() else float(model.stationary @ is_open),
        "dwells": {label: _describe_duration(model, label) for label in model.labels},
    }


def _describe_duration(model: Model, label: str | None) -> Document:
    """The distribution of a dwell in this label or, for None, of a gap."""
    entry, silent = until_next_event(model, label)
    survival, waiting = Survival(entry, silent, np.ones(len(entry))), np.linalg.inv(-silent)
    moments = [math.factorial(n) * (entry @ np.linalg.matrix_power(waiting, n)).sum() for n in (1, 2, 3)]
    return {
        "mean": survival.mean,
        "scv": finite_or_none(moments[1] / moments[0] ** 2 - 1),
        "moments": finite_or_none(moments),
        "quantiles": survival.quantiles(),
        "components": survival.components(),
    }
